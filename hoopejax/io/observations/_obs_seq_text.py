"""DART's observation sequences as text."""

import array
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .._text import read_text
from ._obs_seq import LOCATION_SIZES, TYPE_TABLES, Body, Header, damage_error, sequence_table
from ._table import Request

_START = re.compile(r"OBS[ \t]*[\d*]+[ \t]*\n")
_COUNTS = re.compile(r"\s*num_copies:\s*(\d+)\s*num_qc:\s*(\d+)\s*num_obs:\s*(\d+)\s*max_num_obs:.*\n")
_ENDS = re.compile(r"[ \t]*first:\s*(-?\d+)\s*last:\s*(-?\d+)[ \t]*(\n|$)")
_REPEATED = re.compile(r"(?<!\S)(\d{1,4})\*(\S+)")


def _header(path: Path, text: str) -> tuple[Header, int]:
    counts = _COUNTS.search(text, 0, 2**20)
    ends = counts and _ENDS.search(text, counts.end(), counts.end() + 2**22)
    if not counts or not ends:
        raise damage_error(path, "header", "it lacks the lines with num_copies, num_obs or first")
    words = text[: counts.start()].split()
    table = next((at for at, word in enumerate(words) if word in TYPE_TABLES), None)
    if table is None:
        raise damage_error(path, "header", f"it lacks {TYPE_TABLES[0]}")
    numbers, names = words[table + 2 :: 2], words[table + 3 :: 2]
    if len(numbers) != len(names) or not all(number.removeprefix("-").isdecimal() for number in numbers):
        raise damage_error(path, "header", "each kind needs a number and a name")
    copies, qualities, count = map(int, counts.groups())
    labels = [" ".join(line.split()) for line in text[counts.end() : ends.start()].split("\n")[:-1]]
    if len(labels) > copies + qualities:
        labels = [label for label in labels if label]
    if len(labels) != copies + qualities:
        raise damage_error(path, "header", f"it names {len(labels)} of {copies + qualities} copies and qualities")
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
    """Read a text sequence. What a kind adds between its number and the time is passed over."""
    text = read_text(path, request.encoding, strict=False).rstrip("`")
    header, body_start = _header(path, text)
    value_at, quality_at = header.value_index(path), header.quality_index() or 0
    links = len(header.copies) + len(header.qualities)
    starts = [match.start() for match in _START.finditer(text, body_start)]
    if len(starts) != header.count:
        cause = f"the header announces {header.count:,} observations and the file holds {len(starts):,}"
        raise damage_error(path, f"observation {min(len(starts), header.count) + 1}", cause)

    # Some compilers separate values with commas, and write "2*-1" for "-1 -1".
    listed = text.find(",", body_start) >= 0 or text.find("*", body_start) >= 0
    location_type, size, numbers = "", 1, array.array("d")
    for number, (start, end) in enumerate(itertools.pairwise([*starts, len(text)]), 1):
        block = text[text.index("\n", start) : end]
        if listed:
            block = _REPEATED.sub(lambda match: f"{match[2]} " * int(match[1]), block.replace(",", " "))
        words = block.split()
        try:
            if not location_type and words[links + 3] == "obdef" and len(words) > links + 5:
                location_type = words[links + 4]
                size = _location_size(path, location_type)
            kind = links + 5 + size
            if words[links + 4] != location_type or words[kind] != "kind" or len(words) < kind + 5:
                raise IndexError
            picked = [words[value_at], words[quality_at], words[links + 1], *words[links + 5 : kind]]
            picked += [int(words[kind + 1]), int(words[-3]), int(words[-2]), words[-1]]
            try:
                row = list(map(float, picked))
            except ValueError:
                row = [float(str(word).upper().replace("D", "E")) for word in picked]
            numbers.extend(row)
        except InputError:
            raise
        except (IndexError, ValueError, OverflowError):
            line = text.count("\n", 0, start) + 1
            cause = f"it is not {links} numbers, 3 links, a location, a kind, a time and a variance"
            raise damage_error(path, f"observation {number} (line {line})", cause) from None
    if starts and not _ends_whole(text, starts):
        raise damage_error(path, f"observation {len(starts)}", "its last line is not complete")

    value, quality, following, *location, kinds, seconds, days, variance = np.array(numbers).reshape(-1, 7 + size).T
    following, kinds, seconds, days = (a.astype(np.int64) for a in (following, kinds, seconds, days))
    body = Body(
        location_type or "loc1d",
        value,
        quality,
        following,
        np.array(location),
        kinds,
        seconds,
        days,
        variance,
    )
    return sequence_table(path, header, body, request)


def _location_size(path: Path, name: str) -> int:
    if name not in LOCATION_SIZES:
        raise InputError(
            f"{path}, observation 1: locations of the type {name!r} are not supported, only "
            f"{listing(LOCATION_SIZES)}. Convert the observations to CSV."
        )
    return LOCATION_SIZES[name]
