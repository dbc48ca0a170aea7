"""Numba's disk cache, made safe to share without a lock.

Numba keeps one index for all of a function's signatures, and two processes that add to it at once
can leave it pointing at the wrong code. Here each signature has an index of its own.
"""

import hashlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class SharedCache(FunctionCache):
    """A file that cannot be read or written costs a compilation, and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._choose_index(signature, context.codegen())
        with suppress(Exception):  # unpickling a damaged file fails in many ways
            return super().load_overload(signature, context)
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
