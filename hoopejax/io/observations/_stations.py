"""Lists of stations."""

from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._table import Spelling
from .._text_table import TextTable
from ._table import COORDINATES, in_degrees

_COLUMNS = {"lon": COORDINATES["lon"], "lat": COORDINATES["lat"], "i": [["i"]], "j": [["j"]]}


def read_stations(
    path: str | Path, *, encoding: str | None = None, decimal: Literal["point", "comma"] | None = None
) -> pd.DataFrame:
    """Read a text table of stations with the columns `lon`, `lat` and, optionally, `i` and `j`.

    Args:
        path: The file, in any of the spellings that `read_observations` accepts.
        encoding: The file's encoding, if it is not UTF-8 and has no byte-order mark.
        decimal: The decimal mark, if the numbers leave it open.

    Returns:
        One row per station, in the file's order and with its duplicates: `lon` and `lat` in degrees, the
        integer grid indices `i` and `j` as the file has them, and `row`, the line in the file.

    Raises:
        InputError: The file cannot be read, or could be read in two ways.
    """
    table = TextTable(Path(path), Spelling(encoding, decimal), _COLUMNS, [["lon"], ["lat"]]).read(numeric=_COLUMNS)
    if not len(table.rows):
        raise InputError(f"{path} has a header but no station. Add a row for each.")
    columns: dict[str, np.ndarray] = {name: table.numbers(name) for name in table.numeric}
    for name, values in columns.items():
        table.refuse(name, np.isnan(values), "is not a number. Fill it in, or remove the row.")
        if name in ("i", "j"):
            unfit = (values % 1 != 0) | (values < 0) | (values > 2**31)
            table.refuse(name, unfit, "is not an index. Give a whole number.")
        columns[name] = values.astype(np.int64) if name in ("i", "j") else in_degrees(table, name, values)
    return pd.DataFrame({**columns, "row": table.rows})
