"""The forecasts of `hoopejax run river` on several catchments, as the table of docs/results.md.

    python benchmarks/rivers.py 2008-12-31 FILE.csv ...

Each method has the settings that the command would find. One more baseline is the AR(1) correction of GR4J with no
snow store.
"""

import sys
from pathlib import Path

import jax
import pandas as pd

import hoopejax as hj
from hoopejax.experiments.rivers._forecasts import baseline_forecasts, score_forecasts
from hoopejax.experiments.rivers._setup import split_catchment
from hoopejax.experiments.rivers._tuning import MEMBERS, River, calibrate_gr4j, open_loop

SAVE = hj.Save(mean=False, spread=False, extra=lambda cycle: cycle.analysis.ensemble)


def score_catchment(path: Path, until: str) -> pd.DataFrame:
    """The scores by method and lead."""
    table, key = hj.io.read_catchment(path), jax.random.key(0)
    river = River(split_catchment(table, until), key, MEMBERS)
    experiments = {method: river.experiment(method) for method in ("rtc", "nohoope", "fixed")}
    forecasts = {method: river.forecasts(x.model, x.run(save=SAVE).extra) for method, x in experiments.items()}
    bare = split_catchment(table.drop(columns="temperature", errors="ignore"), until)
    no_snow = baseline_forecasts(bare, open_loop(bare.record, calibrate_gr4j(bare.calibration, key)))
    forecasts |= river.baselines() | {f"{name}, no snow": no_snow[name] for name in ("ar1", "open_loop")}
    scores = {method: pd.DataFrame(score_forecasts(bare, x), range(1, 6)) for method, x in forecasts.items()}
    return pd.concat(scores, names=["method", "lead"])


def main(until: str, *paths: str) -> None:
    """Print each catchment's NSE as it comes, then the medians, and how often HOOPE wins."""
    found = {}
    for path in map(Path, paths):
        found[path.stem] = score_catchment(path, until)
        print(path.stem, found[path.stem]["nse"].unstack().round(4), sep="\n", flush=True)
    scores = pd.concat(found, names=["catchment"])
    print("\nMedians", scores.groupby(["method", "lead"]).median().unstack().round(3).to_string(), sep="\n")
    for measure, loss in (("squared error", 1 - scores["nse"]), ("CRPS", scores["crps"])):
        by_method = loss.unstack("method")
        ratios = by_method.rdiv(by_method["rtc"], axis=0).drop(columns="rtc").groupby("lead")
        print(f"\nCatchments where HOOPE has the lower {measure}", ratios.agg(lambda x: (x < 1).sum()).to_string())
        print(f"\nHOOPE's {measure} over each method's, median", ratios.median().round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
