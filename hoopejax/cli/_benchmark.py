"""`hoopejax benchmark`."""

import math
import statistics
from typing import Any

import typer

from .. import workflows
from ._flags import with_flags_of
from ._terminal import print_table, say


@with_flags_of(workflows.benchmark)
def benchmark(**flags: Any) -> None:
    """Time this machine's GPU or TPU beside its CPU and beside plain JAX, and check their numbers.

    It takes some minutes and downloads nothing. The exit status is 1 if the numbers disagree.
    """
    table = workflows.benchmark(**flags)
    cases = {str(name): row for name, row in table.to_dict("index").items()}
    compared = {name: row for name, row in cases.items() if math.isfinite(row["speedup"])}
    title = "{device} against the CPU, in {precision} with JAX {jax}".format_map(table.attrs)
    header = ["case", "agrees", "difference", "CPU, s", "device, s", "compile, s"]
    print_table(title, header, [[name, *_against_the_cpu(row)] for name, row in cases.items()])
    if compared:
        header = ["case", "difference", "plain, s", "compile, s", "times as quick"]
        print_table("Against plain JAX", header, [[name, *_against_plain(row)] for name, row in compared.items()])
    if len(shapes := [row["speedup"] for name, row in cases.items() if name.startswith("shape-")]) > 1:
        print(f"The shapes: least {min(shapes):.2f}, geometric mean {statistics.geometric_mean(shapes):.2f}.")
    if "analysis-32" in cases and "analysis-gradient" in cases:
        column = "cpu_seconds" if table.attrs["device"] == "cpu" else "device_seconds"
        cost = cases["analysis-gradient"][column] / cases["analysis-32"][column]
        print(f"The gradient of an analysis costs {cost:.1f} times the analysis.")
    if wrong := [name for name, row in cases.items() if not row["agrees"]]:
        say(f"The results differ by more than rounding in {', '.join(wrong)}. Please report it.")
        raise typer.Exit(1)


def _against_the_cpu(row: dict) -> list[str]:
    times = (f"{row[f'{where}_seconds']:.3g}" for where in ("cpu", "device"))
    compiling = f"{row['cpu_compile_seconds']:.0f} / {row['device_compile_seconds']:.0f}"
    return ["yes" if row["agrees"] else "NO", f"{row['difference']:.0e}", *times, compiling]


def _against_plain(row: dict) -> list[str]:
    formats = {"plain_difference": ".0e", "plain_seconds": ".3g", "plain_compile_seconds": ".1f", "speedup": ".2f"}
    return [format(row[column], style) for column, style in formats.items()]
