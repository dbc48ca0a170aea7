"""Reading a user's file as bytes within the size limit, and decoding the bytes as text."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

from gridclear import limits
from gridclear.errors import InputError, warn

# UTF-32 comes first, because one of its marks starts with a mark of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950"),
)
_SAMPLE_BYTES = 2**16


def too_large(name: object) -> InputError:
    """Return the error for a file that exceeds the size limit for tables."""
    return InputError(
        f"{name} holds more than the limit of {limits.TABLE_BYTES // 2**20} MiB. Split it."
    )


def name_of(path: Path) -> str:
    """Return what messages call a path, where `-` is standard input."""
    return "standard input" if str(path) == "-" else str(path)


def read_bytes(path: Path) -> bytes:
    """Return the bytes of a file, or of standard input for `-`, decompressed if gzipped."""
    try:
        if str(path) == "-":
            content = sys.stdin.buffer.read(limits.TABLE_BYTES + 1)
        elif path.stat().st_size > limits.TABLE_BYTES:
            raise too_large(path)
        else:
            with path.open("rb") as file:
                content = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Name one file, or for a folder of Parquet or CSV tables, a "
                "quoted pattern such as 'sales/*.csv'."
            ) from None
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > limits.TABLE_BYTES:  # The size of a pipe is known only after reading it.
        raise too_large(name_of(path))
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            packed.seek(limits.TABLE_BYTES)  # Seeking decompresses without keeping anything.
            if packed.read(1):
                raise too_large(name_of(path))
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot unpack {name_of(path)} ({error}). Compress it again.") from None


def read_text(path: Path) -> str:
    """Return the text of a file, in whichever encoding is detected."""
    return decode(path, read_bytes(path))


def decode(
    path: object,
    content: bytes,
    encoding: str | None = None,
    makes_sense: Callable[[str], bool] = lambda text: True,
) -> str:
    """Decode bytes in the given or detected encoding, or UTF-8, or else a guessed code page.

    `makes_sense` is given the start of the text in each candidate code page, and can rule it out.
    """
    encoding = encoding or _detect_unicode(content)
    if encoding is None and b"\0" in content:
        raise InputError(f"{path} is not a text file. Save it as CSV in UTF-8, or as xlsx.")
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"Unknown encoding {encoding!r}. Use one such as utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{path} is not {encoding} text ({error}). Save it as UTF-8."
            ) from None
        text = _decode_code_page(path, content, makes_sense)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _detect_unicode(content: bytes) -> str | None:
    """Return the encoding that a byte order mark or a pattern of zero bytes shows, if any."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    start = content[:_SAMPLE_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:  # Digits in UTF-16 have a zero in every other byte.
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_code_page(path: object, content: bytes, makes_sense: Callable[[str], bool]) -> str:
    """Decode bytes that are not UTF-8 in the likeliest legacy code page, and warn of the guess."""
    import charset_normalizer

    sample = b"\n".join(line for line in content.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if 2 * sum(_can_decode(run, "utf-8") for run in runs) >= len(runs):
        raise InputError(
            f"{path} mixes UTF-8 with another encoding. Save it again as UTF-8, or give --encoding."
        )

    def implausibility(page: str) -> float:
        """Return how garbled the sample looks in a code page, where 0 is not at all."""
        if page == _CODE_PAGES[0] and max(map(len, runs)) < 3:
            return 0.0  # Scattered accents are too little evidence against the usual page.
        match = charset_normalizer.from_bytes(sample, cp_isolation=[page], threshold=1.0).best()
        return round(match.chaos, 1) if match else 1.0

    # Short text seldom tells code pages apart, so a tie goes to the more common one.
    pages = [page for page in sorted(_CODE_PAGES, key=implausibility) if _can_decode(content, page)]
    if not pages:
        raise InputError(
            f"Cannot tell the encoding of {path}. Save it as UTF-8, or give --encoding."
        )
    start = content[:_SAMPLE_BYTES]
    page = next((page for page in pages if makes_sense(start.decode(page, "ignore"))), pages[0])
    warn(
        f"{path} is not UTF-8, and was read as {page}. If its text looks wrong, save it as UTF-8 "
        "or give --encoding."
    )
    return content.decode(page)


def _can_decode(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
