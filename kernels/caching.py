"""Numba's disk cache, made safe to share without a lock.

Numba keeps one index for all of a function's signatures, and two processes that add to it at once
can leave it pointing at the wrong code. Here each signature has an index of its own.
"""

import hashlib
import sys
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        note = "gridclear: compiling for this machine. This happens once for each kind of work."
        print(f"\r\033[K{note}", file=sys.stderr, flush=True)  # over any progress bar


class SharedCache(FunctionCache):
    """A file that cannot be read or written costs a compilation, and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._choose_index(signature, context.codegen())
        with suppress(Exception):  # unpickling a damaged file fails in many ways
            if compiled := super().load_overload(signature, context):
                return compiled
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._choose_index(signature, compiled.codegen)
        with suppress(OSError):
            self.flush()
            super().save_overload(signature, compiled)

    def _choose_index(self, signature: Any, codegen: Any) -> None:
        """Numba's compiler lock is held here, so no other thread is using the index."""
        digest = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        self._cache_file = IndexDataCacheFile(
            self.cache_path,
            f"{self._impl.filename_base}.{digest[:16]}",
            self._impl.locator.get_source_stamp(),
        )
