"""The one writer of a workflow's datasets, tables, figures and summary, and the outcome that it returns."""

import dataclasses
import functools
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from .._errors import table_number
from ..analysis._climatology import Climatology
from ..io._output import ORIGINAL_NAME, encodable_path, strict_json, write_csv, write_figure, write_json, write_netcdf
from ..io.results._learned import read_climatology
from ._job import read_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    tables: dict[str, pd.DataFrame]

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


def read_outcome(out: Path, tables: dict[str, pd.DataFrame] | None = None) -> Outcome:
    """The outcome of a workflow that has written its summary."""
    return Outcome(out, read_record(out / "summary.json"), tables or {})


@dataclasses.dataclass
class ReportWriter:
    """Writes results to a folder. The names of files are given without their suffix.

    Attributes:
        out: The folder.
        settings: What every file records.
        tables: Those for the user so far, by title.
    """

    out: Path
    settings: dict[str, Any]
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)

    def dataset(self, name: str, dataset: xr.Dataset, **settings: Any) -> None:
        """Write NetCDF, with any more settings."""
        write_netcdf(dataset, self.out / f"{name}.nc", self.settings | settings)

    def figure(self, name: str, figure: "Figure") -> None:
        """Write a PNG."""
        write_figure(figure, self.out / f"{name}.png")

    def csv(self, name: str, table: pd.DataFrame, digits: int) -> None:
        """Write CSV, with so many significant digits."""
        write_csv(table, self.out / f"{name}.csv", float_format=f"%.{digits}g", date_format="%Y-%m-%dT%H:%M")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Add a table for the user. Its first column labels the rows. None and infinities become NaN."""
        cells = [[float("nan") if cell is None else cell for cell in strict_json(row)] for row in rows]
        self.tables[title] = pd.DataFrame(cells, columns=pd.Index(header)).set_index(header[0])

    def finish(self, summary: Mapping[str, Any]) -> Outcome:
        """Write summary.json, which marks the results as whole."""
        write_json(summary, self.out / "summary.json", self.settings)
        return read_outcome(self.out, self.tables)
