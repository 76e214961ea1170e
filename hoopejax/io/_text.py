"""From a user's file to bytes or text: the one place that unpacks and decodes."""

import contextlib
import gzip
import io
import json
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from .._errors import InputError, argument
from ._limits import require_memory

UNREADABLE = "\ufffd"
"""What `decode` puts in place of a byte that the encoding does not allow."""

EMPTY = frozenset({"", "-", "--", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"})
"""The cells, in lower case, that stand for a missing number or time."""

_NOT_TEXT = (
    (b"PK\x03\x04", "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"),
    (b"\xfd7zXZ\0", "compressed with xz. Unpack it, or compress it with gzip"),
    (b"\x28\xb5\x2f\xfd", "compressed with Zstandard. Unpack it, or compress it with gzip"),
    (b"BZh91AY", "compressed with bzip2. Unpack it, or compress it with gzip"),
    (b"PAR1\x15", "a Parquet file. Save it as CSV"),
)
_MEMORY_PER_BYTE_OF_TEXT = 20
_GZIP = b"\x1f\x8b"


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """The start of an input file, which must exist and hold something."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save its content to a file, and name that.")
    try:
        with path.open("rb") as file:
            start = file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if not start:
        raise InputError(f"{path} is empty. Write or copy it again.")
    return start


def content_blocks(path: Path, size: int) -> Iterator[bytes]:
    """The content of a file in blocks of `size` bytes, unpacked if it is compressed with gzip."""
    try:
        with gzip.open(path) if first_bytes(path).startswith(_GZIP) else path.open("rb") as file:
            if not file.peek(1):
                raise InputError(f"{path} is empty. Write or copy it again.")
            yield from iter(lambda: file.read(size), b"")
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path} is a gzip file that is truncated or damaged. Write or copy it again.") from None


def read_bytes(path: Path, memory_per_byte: float) -> bytes:
    """The whole content of a file. It is refused if `memory_per_byte` times its size does not fit in memory."""
    blocks = []
    for block in content_blocks(path, 2**26):
        blocks.append(block)
        size = max(path.stat().st_size, sum(map(len, blocks)))
        require_memory(size * memory_per_byte, f"Reading {path}", "Split the file.")
    return b"".join(blocks)


@contextlib.contextmanager
def unpacked_file(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy if it is compressed with gzip. Errors name the file itself."""
    if not first_bytes(path).startswith(_GZIP):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "unpacked")
        copy.write_bytes(read_bytes(path, 2))
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Bytes as text, with "\\n" for every line end and `UNREADABLE` for what cannot be decoded.

    The standard library tells UTF-8, UTF-16 and UTF-32 apart. `encoding` is for a file that it would take for plain
    UTF-8. A code page is never guessed, since a wrong guess would misspell names in silence.
    """
    unicode = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding if encoding and unicode == "utf-8" else unicode, "replace")
    except LookupError:
        raise InputError(f"{argument('encoding', encoding)} is not known. Examples: utf-8, cp1252, cp932.") from None
    text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return text.removesuffix("\x1a")  # DOS ends a file with this.


def read_text(path: Path, encoding: str | None = None, *, strict: bool = True) -> str:
    """The text of a file, as `decode` gives it.

    If `strict`, a byte that cannot be decoded is an error. If not, the caller can let it pass in a title or a comment.
    """
    raw = read_bytes(path, _MEMORY_PER_BYTE_OF_TEXT)
    for start, what in _NOT_TEXT:
        if raw.startswith(start):
            raise InputError(f"{path} is {what}.")
    text = decode(raw, encoding)
    if strict and UNREADABLE in text:
        line = text.count("\n", 0, text.index(UNREADABLE)) + 1
        raise InputError(f"{path}, line {line}: not UTF-8. {encoding_advice()}")
    return text


def encoding_advice() -> str:
    """What to do about a byte that cannot be decoded."""
    return f"Save the file as UTF-8, or name its encoding (such as cp1252 or cp932) with {argument('encoding')}."


def tidy(name: str) -> str:
    """A name without padding, and with its accents composed as NetCDF stores them."""
    return unicodedata.normalize("NFC", name.strip().strip("\0\ufeff\u200b").strip())
