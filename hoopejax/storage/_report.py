"""The one writer of a workflow's datasets, tables, figures and summary."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ..io._output import strict_json, write_csv, write_figure, write_json, write_netcdf
from ._outcome import Outcome, read_outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
