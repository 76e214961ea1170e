"""What a workflow returns."""

import dataclasses
import functools
import json
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._messages import table_number
from ..analysis._climatology import Climatology
from ..io._output import ORIGINAL_NAME, encodable_path
from ..io.results._climatology import read_climatology
from ._job import read_record

Tables = dict[str, pd.DataFrame]


@dataclasses.dataclass(frozen=True, repr=False)
class Outcome:
    """The results of a workflow, as it wrote them.

    Attributes:
        out: The folder of the files and figures.
        summary: The content of summary.json.
        tables: What the command prints, by title. It is empty if the job was already finished.
    """

    out: Path
    summary: dict[str, Any]
    tables: Tables

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """By method, numbers such as "state_rmse"."""
        return self.summary.get("methods", {})

    @property
    def climatology(self) -> Climatology | None:
        """The climatology that was used or found."""
        return read_climatology(self.out / "summary.json") if self.summary.get("climatology") else None

    @functools.cached_property
    def datasets(self) -> dict[str, xr.Dataset]:
        """The folder's NetCDF files by name, such as "rtc", "truth" or "sweep". The first use loads them.

        Those that an earlier job with other arguments left in the folder are not among them.
        """
        found, own = {}, self.summary.get("settings", {}).get("flags")
        for path in sorted(self.out.glob("*.nc")):
            with encodable_path(path) as usable, xr.open_dataset(usable, engine="netcdf4") as dataset:
                if json.loads(dataset.attrs.get("settings", "{}")).get("flags", own) == own:
                    names = {name: x.attrs[ORIGINAL_NAME] for name, x in dataset.items() if ORIGINAL_NAME in x.attrs}
                    found[path.stem] = dataset.load().rename_vars(names)
        return found

    def __repr__(self) -> str:
        tables = [
            f"{title}\n{table.to_string(na_rep='-', float_format=table_number)}" for title, table in self.tables.items()
        ]
        return "\n\n".join([f"Outcome in {self.out}", *tables])


def read_outcome(out: Path, tables: Tables | None = None) -> Outcome:
    """The outcome of a workflow that has written its summary."""
    return Outcome(out, read_record(out / "summary.json"), tables or {})
