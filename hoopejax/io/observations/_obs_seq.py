"""DART's observation sequences, as text or as Fortran records in either byte order and either precision.

An observation has its copies and quality values, three links, a location and a kind, then whatever its kind adds, and
last its time and error variance. Both forms are first reduced to an array of `_Numbers`.
"""

import array
import dataclasses
import io
import itertools
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._errors import InputError, listing
from .._table import Table, mask_codes
from .._text import read_bytes, read_text
from ._fortran_records import Framing
from ._table import Request, observation_table

_Numbers = Float[np.ndarray, "numbers observations"]
"""Each observation's value, quality, next link, kind, seconds, days and variance, and then its location."""

SEQUENCE_SIGNATURE = b"obs_sequence"
# How many numbers a location has. The last of a loc3d says what its vertical coordinate is.
_LOCATION_SIZES = {"loc1d": 1, "loc2s": 2, "loc3d": 4, "loc3Dxyz": 3}
_TYPE_TABLES = ("obs_type_definitions", "obs_kind_definitions")
_START = re.compile(r"OBS[ \t]*[\d*]+[ \t]*\n")
_COUNTS = re.compile(r"\s*num_copies:\s*(\d+)\s*num_qc:\s*(\d+)\s*num_obs:\s*(\d+)\s*max_num_obs:.*\n")
_ENDS = re.compile(r"[ \t]*first:\s*(-?\d+)\s*last:\s*(-?\d+)[ \t]*(\n|$)")
_LOCATION_TYPE = re.compile(r"obdef\s+(\S+)\s")
_REPEATED = re.compile(r"(?<!\S)(\d{1,4})\*(\S+)")
_MISSING = -888888.0
# Case matters: "DART quality control" is the filter's verdict on another ensemble.
_INCOMING_QUALITY = re.compile("QC|qc|Quality Control|QUALITY CONTROL")
_UNUSED = "QC metadata not initialized"
_VERTICAL = {  # The kind and the units that each of DART's codes stands for.
    -2: ("none", ""),
    -1: ("surface", ""),
    1: ("model level", "model level"),
    2: ("pressure", "Pa"),
    3: ("height", "m"),
    4: ("scale height", "scale height"),
}
_EPOCH = np.datetime64("1601-01-01", "us")
_CALENDAR_DAYS = (36_500, 3_000_000)  # A model with no calendar counts days from 0, not from 1601.


@dataclasses.dataclass(frozen=True)
class Header:
    """What precedes the observations: the names of kinds, copies and quality values, and the list's ends."""

    kinds: dict[int, str]
    copies: list[str]
    qualities: list[str]
    count: int
    first: int
    last: int

    def value_index(self, path: Path) -> int:
        """The copy that DART's filter would assimilate, or else one that differs from it only in case."""
        for names in (self.copies, [name.casefold() for name in self.copies]):
            for index, name in enumerate(names):
                if "observation" in name:
                    return index
        raise InputError(
            f"{path} has no copy named 'observation' (its copies: {listing(self.copies)}). If it only "
            "defines a network, give it values first, for example with DART's perfect_model_obs."
        )

    def quality_index(self) -> int | None:
        """The index, among the copies and then the quality values, of the one by which DART's filter screens."""
        names = enumerate(self.qualities, len(self.copies))
        return next((at for at, name in names if _INCOMING_QUALITY.search(name) and _UNUSED not in name), None)


def _damage(path: Path, place: str, cause: str) -> InputError:
    return InputError(f"{path}, {place}: truncated or damaged, since {cause}. Write or copy the file again.")


def _check_count(path: Path, header: Header, count: int) -> None:
    if count != header.count:
        cause = f"the header announces {header.count:,} observations and the file holds {count:,}"
        raise _damage(path, f"observation {min(count, header.count) + 1}", cause)


def _in_sequence(header: Header, following: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Which observations DART has not deleted by linking past them. If the links form no list, all are kept."""
    links, reached = following.tolist(), [False] * header.count
    key, previous = header.first, -1
    while 1 <= key <= header.count and not reached[key - 1]:
        reached[key - 1] = True
        key, previous = links[key - 1], key
    return np.array(reached, bool) | (key != -1 or previous != header.last)


def _places(location_type: str, location: Float[np.ndarray, "size n"]) -> dict[str, Any]:
    if location_type in ("loc1d", "loc3Dxyz"):
        return dict(zip(("x", "y", "level"), location, strict=False))
    places: dict[str, Any] = {"lon": np.degrees(location[0]), "lat": np.degrees(location[1])}
    if location_type == "loc3d":
        places["level"] = np.where(location[3] > 0, location[2], np.nan)
        which = np.searchsorted(list(_VERTICAL), location[3])
        for column, names in zip(("level_kind", "level_units"), zip(*_VERTICAL.values(), strict=True), strict=True):
            places[column] = pd.Categorical(names)[which]
        if (surface := location[3] == -1).any():
            places["station_height"] = np.where(surface, location[2], np.nan)
    return places


def _as_table(path: Path, header: Header, location_type: str, numbers: _Numbers, request: Request) -> pd.DataFrame:
    following, kind, seconds, days = numbers[2:6].astype(np.int64)
    (value, quality), variance, location = numbers[:2], numbers[6], numbers[7:]
    for bad, cause, shown in (
        ((kind >= 0) & ~np.isin(kind, list(header.kinds)), "its kind {} is not in the header", kind),
        ((seconds < 0) | (days < 0), "its time is negative", days),
        (~np.isin(location[3:], list(_VERTICAL)).all(0), "{:g} is no vertical coordinate of DART's", location[-1]),
    ):
        if bad.any():
            raise _damage(path, f"observation {bad.argmax() + 1}", cause.format(shown[bad.argmax()]))
    kind_index, kinds = pd.factorize(kind)
    # A negative kind observes that element of the state vector.
    names = [header.kinds[number] if number >= 0 else f"IDENTITY_{-number}" for number in kinds.tolist()]
    dated = ((days >= _CALENDAR_DAYS[0]) & (days < _CALENDAR_DAYS[1])).all()
    seconds += days * 86_400
    columns = {
        "variable": pd.Categorical(names)[kind_index],
        **_places(location_type, mask_codes(location, [_MISSING])),
        "value": mask_codes(value, [_MISSING]),
        "error_variance": mask_codes(variance, [_MISSING]),
        "time": _EPOCH + seconds.astype("timedelta64[s]") if dated else seconds / 86_400,
    }
    if header.quality_index() is not None:
        columns["quality"] = np.trunc(quality + np.copysign(0.5, quality))  # As the filter rounds it.
    kept = _in_sequence(header, following)
    notes = [] if kept.all() else [f"{path}: {(~kept).sum():,} observations that DART deleted are left out."]
    units = {"x": "period"} if location_type == "loc1d" else {}
    table = Table(path, pd.DataFrame(columns, copy=False).loc[kept], request, units, "observation", notes)
    return observation_table(table, request)


def _text_header(path: Path, text: str) -> tuple[Header, int]:
    counts = _COUNTS.search(text, 0, 2**20)
    ends = counts and _ENDS.search(text, counts.end(), counts.end() + 2**22)
    if not counts or not ends:
        raise _damage(path, "header", "it lacks the lines with num_copies, num_obs or first")
    words = text[: counts.start()].split()
    table = next((at for at, word in enumerate(words) if word in _TYPE_TABLES), None)
    if table is None:
        raise _damage(path, "header", f"it lacks {_TYPE_TABLES[0]}")
    numbers, names = words[table + 2 :: 2], words[table + 3 :: 2]
    if len(numbers) != len(names) or not all(number.removeprefix("-").isdecimal() for number in numbers):
        raise _damage(path, "header", "each kind needs a number and a name")
    copies, qualities, count = map(int, counts.groups())
    labels = [" ".join(line.split()) for line in text[counts.end() : ends.start()].split("\n")[:-1]]
    if len(labels) > copies + qualities:
        labels = [label for label in labels if label]
    if len(labels) != copies + qualities:
        raise _damage(path, "header", f"it names {len(labels)} of {copies + qualities} copies and qualities")
    kinds = dict(zip(map(int, numbers), names, strict=True))
    return Header(kinds, labels[:copies], labels[copies:], count, int(ends[1]), int(ends[2])), ends.end()


def _ends_whole(text: str, starts: list[int]) -> bool:
    """Whether the file ends with a time and a whole variance. A cut "2.5E-02" would read as 2.5."""
    lines = text[starts[-1] :].rstrip().split("\n")
    if [len(line.replace(",", " ").split()) for line in lines[-2:]] != [2, 1]:
        return False
    if text[-1].isspace():
        return True
    return len(starts) > 1 and len(lines[-1].strip()) >= len(text[starts[-2] : starts[-1]].split()[-1])


def read_obs_seq_text(path: Path, request: Request) -> pd.DataFrame:
    """Read a sequence that is written as text."""
    text = read_text(path, request.encoding, strict=False).rstrip("`")
    header, body_start = _text_header(path, text)
    value_at, quality_at = header.value_index(path), header.quality_index() or 0
    links = len(header.copies) + len(header.qualities)
    starts = [match.start() for match in _START.finditer(text, body_start)]
    _check_count(path, header, len(starts))
    named = _LOCATION_TYPE.search(text, body_start)
    location_type = named[1] if named else "loc1d"
    if location_type not in _LOCATION_SIZES:
        problem = f"locations of the type {location_type!r} are not supported, only {listing(_LOCATION_SIZES)}"
        raise InputError(f"{path}, observation 1: {problem}. Convert the observations to CSV.")
    kind = links + 5 + _LOCATION_SIZES[location_type]
    # Some compilers separate values with commas, and write "2*-1" for "-1 -1".
    listed = text.find(",", body_start) >= 0 or text.find("*", body_start) >= 0
    numbers = array.array("d")
    for number, (start, end) in enumerate(itertools.pairwise([*starts, len(text)]), 1):
        block = text[text.index("\n", start) : end]
        if listed:
            block = _REPEATED.sub(lambda match: f"{match[2]} " * int(match[1]), block.replace(",", " "))
        words = block.split()
        try:
            if words[links + 4] != location_type or words[kind] != "kind" or len(words) < kind + 5:
                raise IndexError
            picked = [words[value_at], words[quality_at], words[links + 1], int(words[kind + 1])]
            numbers.extend(_reals([*picked, int(words[-3]), int(words[-2]), words[-1], *words[links + 5 : kind]]))
        except (IndexError, ValueError, OverflowError):
            line = text.count("\n", 0, start) + 1
            cause = f"it is not {links} numbers, 3 links, a location, a kind, a time and a variance"
            raise _damage(path, f"observation {number} (line {line})", cause) from None
    if starts and not _ends_whole(text, starts):
        raise _damage(path, f"observation {len(starts)}", "its last line is not complete")
    width = 7 + _LOCATION_SIZES[location_type]
    return _as_table(path, header, location_type, np.reshape(numbers, (-1, width)).T, request)


def _reals(words: list[Any]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        return [float(str(word).upper().replace("D", "E")) for word in words]


def _binary_header(file: io.BytesIO, framing: Framing) -> Header:
    def integers(content: bytes, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{framing.format[0]}{count}i", content)

    def name(content: bytes) -> str:
        return content.decode("latin-1").strip(" \0")

    if framing.read(file) != SEQUENCE_SIGNATURE or name(framing.read(file)) not in _TYPE_TABLES:
        raise struct.error
    entries = [framing.read(file) for _ in range(*integers(framing.read(file), 1))]
    kinds = {integers(entry[:4], 1)[0]: name(entry[4:]) for entry in entries}
    copies, qualities, count, _ = integers(framing.read(file), 4)
    labels = [name(framing.read(file)) for _ in range(copies + qualities)]
    return Header(kinds, labels[:copies], labels[copies:], count, *integers(framing.read(file), 2))


def read_obs_seq_binary(path: Path, framing: Framing, request: Request) -> pd.DataFrame:
    """Read a sequence that is written as Fortran records. Those of the first observation tell their own types."""
    file = io.BytesIO(raw := read_bytes(path, 5))
    try:
        header, position = _binary_header(file, framing), file.tell()
        values = len(header.copies) + len(header.qualities)
        lengths = [len(framing.read(file)) for _ in range(values + 2)] if header.count else [8]
    except struct.error:
        raise _damage(path, "header", f"the record before byte {file.tell():,} is not as DART writes it") from None
    value_at, quality_at = header.value_index(path), header.quality_index() or 0
    real, is_3d = f"f{lengths[0]}", lengths[-1] == 3 * lengths[0] + 4
    if real not in ("f4", "f8") or not (is_3d or lengths[-1] == lengths[0]):
        raise InputError(
            f"{path}, observation 1: a binary file does not name its locations, and those of {lengths[-1]} "
            "bytes are neither loc1d nor loc3d. Convert the file to text with DART's obs_sequence_tool."
        )
    head, tail = [*[real] * values, "3i4", f"3{real}, i4" if is_3d else real, "i4"], ["2i4", real]
    # What a kind adds may look like a tail, but the true one is followed by a head or by the file's end.
    patterns = framing.pattern(head), framing.pattern(tail), framing.pattern(head)
    observation, contents = re.compile(rb"(%b).*?(%b)(?=%b|\Z)" % patterns, re.DOTALL), bytearray()
    while found := observation.match(raw, position):
        contents += found[1] + found[2]
        position = found.end()
    records = np.frombuffer(contents, framing.layout(head + tail))
    if position < len(raw):
        raise _damage(path, f"near observation {len(records) + 1}", "a record is not whole")
    _check_count(path, header, len(records))
    *copies, links, location, kind, time, variance = (records[name] for name in (records.dtype.names or ())[1::3])
    place = [*location["f0"].T, location["f1"]] if is_3d else [location]
    numbers = np.array([copies[value_at], copies[quality_at], links[:, 1], kind, *time.T, variance, *place], float)
    return _as_table(path, header, "loc3d" if is_3d else "loc1d", numbers, request)
