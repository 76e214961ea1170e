"""How long each reader of observations takes, beside `pandas.read_csv` on the same observations.

python benchmarks/readers.py [--sizes 100000 1000000] [--only CSV]
"""

import argparse
import csv
import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from hoopejax.io import read_observations


def observations(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "variable": rng.choice(["u", "v", "t"], count),
            "lon": rng.uniform(0, 360, count).round(3),
            "lat": rng.uniform(-90, 90, count).round(3),
            "level": rng.choice([850.0, 500.0, 250.0], count),
            "value": rng.normal(280, 10, count).round(3),
            "error_std": rng.choice([0.5, 1.5], count),
            "time": np.datetime64("2024-01-31T00:00:00") + rng.integers(0, 86_400, count),
        }
    )


def fortran_records(*records: list[np.ndarray]) -> bytes:
    """For each row, one record for each list of columns."""
    columns = []
    for record in records:
        length = np.full(len(record[0]), sum(column.itemsize for column in record), "i4")
        columns += [length, *record, length]
    return np.rec.fromarrays(columns).tobytes()


def write_miyoshi(table: pd.DataFrame, path: Path) -> None:
    words = table.drop(columns="time").assign(variable=3073).to_numpy("f4")
    path.write_bytes(fortran_records(list(words.T)))


def write_obs_seq_binary(table: pd.DataFrame, path: Path) -> None:
    count, ones = len(table), np.ones(len(table), "i4")
    header = [
        [np.array([part], "i4" if isinstance(part, int) else None) for part in record]
        for record in (
            *([b"obs_sequence"], [b"obs_type_definitions"], [1], [1, b"T".ljust(31)]),
            *([1, 0, count, count], [b"observation".ljust(64)], [1, count]),
        )
    ]
    lon, lat, level, value, error = table[["lon", "lat", "level", "value", "error_std"]].to_numpy().T
    links = [np.arange(count, dtype="i4"), np.append(np.arange(2, count + 1), -1).astype("i4"), -ones]
    location = [np.radians(lon), np.radians(lat), level, 2 * ones]
    body = fortran_records([value], links, location, [ones], [ones, 153_005 * ones], [error**2])
    path.write_bytes(fortran_records(*header) + body)


def write_obs_seq_text(table: pd.DataFrame, path: Path) -> None:
    count = len(table)
    with path.open("w") as file:
        file.write("obs_sequence\nobs_type_definitions\n1\n1 T\nnum_copies: 1 num_qc: 0\n")
        file.write(f"num_obs: {count} max_num_obs: {count}\nobservation\nfirst: 1 last: {count}\n")
        for key, (lon, lat, level, value) in enumerate(table[["lon", "lat", "level", "value"]].to_numpy().tolist(), 1):
            file.write(
                f" OBS {key:12}\n{value:22.14f}\n{key - 1:12}{key + 1 if key < count else -1:12}{-1:12}\n"
                f"obdef\nloc3d\n{lon / 57.3:26.16f}{lat / 57.3:26.16f}{level:26.11f}      2\n"
                "kind\n           1\n  3600     153005\n   2.25000000000000\n"
            )


def write_csv_as_r_does(table: pd.DataFrame, path: Path) -> None:
    gaps = table.assign(value=table["value"].mask(table.index % 100 == 0))
    gaps.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")


def write_csv_of_distinct_times(table: pd.DataFrame, path: Path) -> None:
    table.assign(time=table["time"].min() + pd.to_timedelta(table.index, "s")).to_csv(path, index=False)


EUROPEAN = {"sep": ";", "decimal": ",", "encoding": "utf-16", "date_format": "%d.%m.%Y %H:%M:%S"}
# Each format's writer, and how pandas reads the same file. With None, it reads the observations as plain CSV.
FORMATS: dict[str, tuple[Callable[[pd.DataFrame, Path], object], dict | None]] = {
    "CSV": (lambda table, path: table.to_csv(path, index=False), {}),
    "CSV, no two times equal": (write_csv_of_distinct_times, {}),
    "CSV, quoted, gaps, CRLF": (write_csv_as_r_does, {}),
    "CSV, gzip": (
        lambda table, path: table.to_csv(path, index=False, compression={"method": "gzip", "compresslevel": 1}),
        {"compression": "gzip"},
    ),
    "CSV, UTF-16, decimal comma": (lambda table, path: table.to_csv(path, index=False, **EUROPEAN), EUROPEAN),
    "NetCDF": (lambda table, path: table.astype({"variable": object}).to_xarray().to_netcdf(path), None),
    "obs_seq, text": (write_obs_seq_text, None),
    "obs_seq, binary": (write_obs_seq_binary, None),
    "Miyoshi": (write_miyoshi, None),
}


def timed(read: Callable[[], pd.DataFrame], count: int) -> np.ndarray:
    """The CPU and wall time of one reading."""
    start = np.array([time.process_time(), time.perf_counter()])
    assert len(read()) == count
    return np.array([time.process_time(), time.perf_counter()]) - start


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the readers of observations.")
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--only", default="", help="Time only the formats whose names hold this text.")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    print(f"{'format':28}{'rows':>10}{'CPU s':>8}{'wall s':>8}{'CPU ratio':>11}{'wall ratio':>12}  CPU ratio, no dates")
    with tempfile.TemporaryDirectory() as folder:
        for count in options.sizes:
            table, first = observations(count), Path(folder, "first")
            table.to_csv(first, index=False)
            for name, (write, keywords) in FORMATS.items():
                if options.only not in name:
                    continue
                path = Path(folder, "observations")
                write(table, path)
                ours = functools.partial(read_observations, path)
                source = first if keywords is None else path
                theirs = functools.partial(pd.read_csv, source, parse_dates=["time"], **keywords or {})
                bare = functools.partial(pd.read_csv, source, **keywords or {})
                times = [[timed(read, count) for read in (ours, theirs, bare)] for _ in range(options.repeats)]
                (cpu, wall), dated, undated = np.min(times, 0)
                ratios = f"{cpu / dated[0]:11.1f}{wall / dated[1]:12.1f}{cpu / undated[0]:21.1f}"
                print(f"{name:28}{count:10}{cpu:8.2f}{wall:8.2f}{ratios}", flush=True)


if __name__ == "__main__":
    main()
