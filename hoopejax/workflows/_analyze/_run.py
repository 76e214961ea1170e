"""Check, read, analyse, write and report."""

import os
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from ..._errors import InputError
from ..._messages import argument, log
from ...analysis._ensemble import Ensemble
from ...analysis._letkf import LETKF
from ...analysis._result import Analysis
from ...config._filter import build_taper
from ...geometry._grid import Grid
from ...io.ensembles._files import EnsembleFiles, read_ensemble
from ...io.ensembles._inflation import read_inflation, write_inflation
from ...io.ensembles._output import writing_ensemble
from ...observations._network import Network
from ...observations._observations import Observations
from ._filter import read_constraint, starting_inflation
from ._geometry import build_geometry
from ._matching import Matched, match_observations
from ._options import Options
from ._outcome import AnalysisOutcome


def _same(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def _check_writable(name: str, path: Path) -> None:
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if (path.exists() and not path.is_file()) or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{argument(name, path)} is not a file that can be written. Name another.")


def _outputs(options: Options) -> list[Path]:
    """Where each of the ensemble's files goes, checked before any work."""
    members, output = options.ensemble, options.output
    if len(members) == 1 and not output.is_dir():
        outputs = [output]
    elif output.is_file() or (output.suffix.lower() == ".nc" and not output.is_dir()):
        raise InputError(
            f"{argument('output', output)}: the ensemble is {len(members)} files, so name a folder for them."
        )
    else:
        whole = [Path(os.path.normpath(path.absolute())) for path in members]
        common = os.path.commonpath([path.parent for path in whole])
        outputs = [output / path.relative_to(common) for path in whole]

    inputs = [
        *options.observations,
        *(s for s in options.climatology.values() if isinstance(s, Path)),
    ]
    for index, path in enumerate(options.observations):
        if any(_same(path, other) for other in options.observations[:index]):
            raise InputError(f"{argument('observations', path)} is given twice. Name each file once.")
    if kept := options.inflation_file:
        _check_writable("inflation_file", kept)
        if any(_same(kept, other) for other in (*members, *inputs, *outputs)):
            raise InputError(
                f"{argument('inflation_file', kept)} is also an input or the output. Name a file of its own."
            )
    for path in outputs:
        _check_writable("output", path)
        if any(_same(path, other) for other in inputs):
            raise InputError(f"{argument('output', path)} is an input, and not of the ensemble. Name another file.")
        if path.exists() and not options.overwrite:
            what = "is an input" if any(_same(path, member) for member in members) else "exists"
            raise InputError(f"{argument('output', path)} {what}. Name another, or add {argument('overwrite', True)}.")
    return outputs


def _analyse(
    ensemble: EnsembleFiles, grid: Grid | None, matched: Matched, stored: xr.Dataset | None, options: Options
) -> Analysis:
    parameters = [name for name in ensemble.fields if name in options.parameter]
    state = [name for name in ensemble.fields if name not in parameters]
    if not state:
        raise InputError(
            f"Every field of {ensemble.path} is a {argument('parameter')}. Leave at least one as the state."
        )
    # A masked point gets no spread, so the filter leaves it alone.
    state_values, parameter_values = (
        {name: np.where(ensemble.fields[name].masked(), 0.0, ensemble.fields[name].values) for name in names}
        for names in (state, parameters)
    )
    table = matched.table
    values, error_std = table["value"].to_numpy(), table["error_std"].fillna(1.0).to_numpy()
    # The filter counts an innovation in errors alone. One that the ensemble's spread explains is no blunder.
    with np.errstate(over="ignore"):
        limits = options.gross_error * np.hypot(1, matched.predicted.std(0, ddof=1) / error_std)
    letkf = LETKF(
        build_taper(options.radius, options.vertical_radius, options.taper) if grid else None,
        starting_inflation(options, state_values, parameter_values, stored),
        read_constraint(options, ensemble),
        gross_error=np.minimum(limits, np.finfo(float).max),
    )
    network = Network(**{role: table[role].to_numpy() for role in ensemble.axes}) if grid else None
    with jax.enable_x64():
        analysis = letkf.analyse(
            Ensemble(state_values, parameter_values or None),
            Observations(values, error_std, network=network),
            grid,
            predicted=matched.predicted,
        )
        return jax.tree.map(np.asarray, analysis)


def _by_name(state: dict[str, np.ndarray], parameters: object) -> dict[str, np.ndarray]:
    return state | (parameters if isinstance(parameters, dict) else {})


def _report(matched: Matched, analysis: Analysis, outputs: list[Path], notes: list[str]) -> AnalysisOutcome:
    counts, table = matched.counts, matched.table
    used, gross = int(analysis.counts.used), int(analysis.counts.rejected)
    if gross:
        first = table.loc[np.isnan(analysis.innovation) & table["value"].notna()].iloc[0]
        notes.append(f"The first observation beyond {argument('gross_error')} is {first['source']} {first['row']}.")
    if not used:
        notes.append("No observation was used. Check their places and units.")
    if analysis.ill_conditioned:
        notes.append("Some errors are so far below the ensemble's spread that the analysis has lost digits.")
    for note in notes:
        log.warning("Note: %s", note)
    fates = {"used": used, "missing": counts["missing"], "rejected": counts["rejected"] + gross}
    return AnalysisOutcome(outputs, fates | {fate: counts[fate] for fate in ("outside", "skipped")}, notes)


def run_analysis(options: Options) -> AnalysisOutcome:
    """Do what the options ask. Nothing is written unless all of it succeeds."""
    outputs = _outputs(options)
    ensemble = read_ensemble(
        options.ensemble,
        members=options.member_dimension,
        variables=options.variable,
        parameters=options.parameter,
    )
    geometry = build_geometry(ensemble, options)
    stored = read_inflation(options.inflation_file, ensemble) if options.inflation_file else None
    matched = match_observations(ensemble, geometry, options)
    analysis = _analyse(ensemble, geometry.grid, matched, stored, options)

    fields = {}
    for name, values in _by_name(analysis.ensemble.state, analysis.ensemble.parameters).items():
        if not np.isfinite(values).all():
            raise InputError(
                f"The analysis of {name!r} is not finite, so nothing was written. Look for huge values or an "
                f"undeclared fill value in {ensemble.path}, and for tiny errors among the observations."
            )
        fields[name] = np.where(ensemble.fields[name].masked(), np.nan, values)
    with writing_ensemble(ensemble, fields, outputs) as written:
        if options.inflation_file and stored is not None:
            factors = _by_name(analysis.inflation.state, analysis.inflation.parameters)
            recorded = (
                "radius",
                "vertical_radius",
                "period",
                "taper",
                "inflation",
                "inflation_floor",
                "method",
            )
            settings = {name: getattr(options, name) for name in recorded}
            write_inflation(options.inflation_file, stored, factors, ensemble, settings)
    return _report(matched, analysis, outputs, [*ensemble.notes, *geometry.notes, *matched.notes, *written])
