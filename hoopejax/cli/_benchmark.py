"""`hoopejax benchmark`."""

from typing import Annotated

import typer

from ._terminal import print_table, say

_CASES = "run, gradient, sweep, speedy-forecast or speedy-analysis. Repeat it for several. Default: all."


def benchmark(
    case: Annotated[list[str] | None, typer.Option(metavar="NAME", help=_CASES)] = None,
    small: Annotated[bool, typer.Option("--small", help="Check the numbers on tiny problems.")] = False,
) -> None:
    """Check this machine's GPU or TPU against its CPU, and time both.

    It takes a few minutes and downloads nothing. The exit status is 1 if the numbers disagree.
    """
    from ..workflows._benchmark import benchmark as measure

    table = measure(case=case, small=small)
    cases = table.to_dict("index")
    rows = [
        [
            str(name),
            "yes" if row["agrees"] else "NO",
            f"{row['difference']:.0e}",
            *(f"{row[f'{where}_seconds']:.3g}" for where in ("cpu", "device")),
            f"{row['cpu_compile_seconds']:.0f} / {row['device_compile_seconds']:.0f}",
        ]
        for name, row in cases.items()
    ]
    title = "{device} against the CPU, in {precision} with JAX {jax}".format_map(table.attrs)
    print_table(title, ["case", "agrees", "difference", "CPU, s", "device, s", "compile, s"], rows)
    if wrong := [str(name) for name, row in cases.items() if not row["agrees"]]:
        say(f"The device differs from the CPU by more than rounding in {', '.join(wrong)}. Please report it.")
        raise typer.Exit(1)
