"""From a user's file to text: the one place that unpacks and decodes."""

import codecs
import contextlib
import gzip
import tempfile
import unicodedata
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

from .._errors import InputError
from .._messages import argument
from ._limits import require_memory

UNREADABLE = "\ufffd"
ENCODING_MEND = "Save the file as UTF-8, or name its encoding (such as cp1252 or cp932) with --encoding."

_MARKS = (  # The mark of UTF-32 starts with that of UTF-16, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950", "mac_roman")
_NOT_TEXT = (
    (b"PK\x03\x04", "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"),
    (b"\xfd7zXZ\0", "compressed with xz. Unpack it, or compress it with gzip"),
    (b"\x28\xb5\x2f\xfd", "compressed with Zstandard. Unpack it, or compress it with gzip"),
    (b"BZh91AY", "compressed with bzip2. Unpack it, or compress it with gzip"),
    (b"PAR1\x15", "a Parquet file. Save it as CSV"),
)
_MEMORY_PER_BYTE = 20
_GZIP = b"\x1f\x8b"
_PIECE = 2**24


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


def _gunzip(path: Path, size: int) -> Iterator[bytes]:
    """The content of a gzip file, in pieces of `size` bytes."""
    try:
        with gzip.open(path) as file:
            if not file.peek(1):
                raise InputError(f"{path} is empty. Write or copy it again.")
            yield from iter(lambda: file.read(size), b"")
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path} is a gzip file that is truncated or damaged. Write or copy it again.") from None


def first_content(path: Path, count: int = 4096) -> bytes:
    """The start of a file, or of what it holds if it is compressed with gzip."""
    start = first_bytes(path, count)
    return next(_gunzip(path, count)) if start.startswith(_GZIP) else start


def read_bytes(path: Path, memory_per_byte: float) -> bytes:
    """A whole file, unpacked if it is compressed with gzip, if it and what is made of it fit in memory."""
    packed = first_bytes(path).startswith(_GZIP)
    require_memory(path.stat().st_size * memory_per_byte, f"Reading {path}", "Split the file.")
    if not packed:
        return path.read_bytes()
    pieces = []
    for piece in _gunzip(path, _PIECE):
        pieces.append(piece)
        require_memory(sum(map(len, pieces)) * memory_per_byte, f"Reading {path}", "Split the file.")
    return b"".join(pieces)


@contextlib.contextmanager
def unpacked_file(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy if it is compressed with gzip. Errors name the file itself."""
    if not first_bytes(path).startswith(_GZIP):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "unpacked")).write_bytes(read_bytes(path, 2))
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None


def encoding_mend() -> str:
    """What to do about a byte that cannot be decoded."""
    return ENCODING_MEND.replace("--encoding", argument("encoding"))


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2], start[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and 0 not in letters:
            return encoding
    return None


def read_text(path: Path, encoding: str | None = None, *, expected: Collection[str] = (), strict: bool = True) -> str:
    """The text of a file, with no byte-order mark and with "\\n" for every line end.

    A code page is never guessed from letter frequencies, which would misspell names in silence.

    Args:
        path: The file.
        encoding: The user's choice. A byte-order mark overrules it. Default: UTF-8.
        expected: Names that the file may hold. A code page that spells one of them is taken as the file's.
        strict: Whether a byte that cannot be decoded is an error. If not, it becomes `UNREADABLE`, so
            that the caller can let it pass in a title or a comment.
    """
    return _decode(path, _read_text_bytes(path), encoding, expected, strict)


def read_utf8(path: Path, encoding: str | None = None, *, expected: Collection[str] = ()) -> bytes:
    """`read_text(..., strict=False)` in UTF-8. A file in ASCII is not decoded, and keeps its line ends."""
    raw = _read_text_bytes(path)
    if encoding or marked_encoding(raw) or not raw.isascii():
        return _decode(path, raw, encoding, expected, strict=False).encode(errors="replace")
    return raw.removesuffix(b"\x1a")


def unix_bytes(raw: bytes) -> bytes:
    """With "\\n" for every line end."""
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _read_text_bytes(path: Path) -> bytes:
    raw = read_bytes(path, _MEMORY_PER_BYTE)
    for start, what in _NOT_TEXT:
        if raw.startswith(start):
            raise InputError(f"{path} is {what}.")
    return raw


def _decode(path: Path, raw: bytes, encoding: str | None, expected: Collection[str], strict: bool) -> str:
    encoding = marked_encoding(raw) or encoding
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{argument('encoding', encoding)} is not known. Examples: utf-8, cp1252, cp932.") from None
    except UnicodeDecodeError as error:
        spelled = None if encoding else _decode_by_names(raw, expected)
        if spelled is None and strict:
            before = raw[: error.start].decode(encoding or "utf-8", "replace")
            line = _unix_lines(before).count("\n") + 1
            raise InputError(f"{path}, line {line}: not {encoding or 'UTF-8'}. {encoding_mend()}") from None
        text = spelled or raw.decode(encoding or "utf-8", "replace")
    return _unix_lines(text.removeprefix("\ufeff"))


def _unix_lines(text: str) -> str:
    return (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).removesuffix("\x1a")


def _decode_by_names(raw: bytes, expected: Collection[str]) -> str | None:
    names = [name for name in expected if not name.isascii()]
    best, most = None, 0
    for page in _CODE_PAGES if names else ():
        text = raw.decode(page, "replace")
        found = sum(name in text for name in names)
        if found > most:
            best, most = text, found
    return best


def tidy(name: str) -> str:
    """A name without padding, and with its accents composed as NetCDF stores them."""
    return unicodedata.normalize("NFC", name.strip().strip("\0\ufeff\u200b").strip())
