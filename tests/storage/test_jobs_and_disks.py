"""Jobs that are repeated, share a folder, or meet a full disk or too little memory. And users' text in their files."""

import contextlib
import os
import warnings
from pathlib import Path
from types import SimpleNamespace

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import hoopejax as hj
from hoopejax.config._code import UserCode
from hoopejax.io import _limits
from hoopejax.io._output import write_figure, write_json, write_netcdf
from hoopejax.io.results._datasets import fields_dataset
from hoopejax.storage._cache import repairing_compilation_cache
from hoopejax.storage._identity import is_close
from hoopejax.storage._job import ResultsJob
from hoopejax.storage._report import read_outcome
from hoopejax.storage._stored_runs import load_or_run
from hoopejax.sweeps import _sweep
from tests.stopping import empty_figures, interrupted  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile", "on_cpu")
LAKE = """format_version = 1
cycles = 8
[model]
file = "lake.py"
step = "step"
step_size = 1
[state.level]
mean = 4
std = 1
[parameters.'inflow m3/s']
mean = 2
std = 1
[observations]
interval = 1
[twin.observe.level]
error_std = 0.1
"""
STEP = """def step(state, given, time):
    with open("memory.txt") as file:
        return {"level": float(file.read()) * state["level"] + sum(given.values())}
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_goes_on_only_with_the_numbers_that_its_model_had(empty_figures):  # noqa: F811
    def run(memory):
        Path("memory.txt").write_text(memory)
        return hj.workflows.run("lake.toml", method="nohoope", out="out", resume=True, checkpoint_every=0)

    Path("lake.toml").write_text(LAKE)
    Path("lake.py").write_text(STEP)
    with interrupted(1):
        run("0.5")
    with pytest.raises(hj.InputError, match="differs in its model's constants"):
        run("0.9")
    assert run("0.50").datasets["nohoope"]["inflow m3/s_mean"].shape == (8,)


@pytest.mark.parametrize(
    "line",
    [
        "TABLE = np.float32([1e20, X])",
        "TABLE = {'soil': [{'memory': X}], 'name': 'lake'}",
        "TABLE = {'scheme': str(X)}",
        "TABLE = X",
        "TABLE = xr.Dataset({'memory': X})",
        "TABLE = types.SimpleNamespace(memory=X)",
        "class Table:\n    memory = X",
        "other = (lambda memory: lambda: memory)(X)",
    ],
)
def test_a_constant_that_is_never_traced_is_found_in_the_users_code(line):
    def arrays(value):
        top = f"import time, types, numpy as np, xarray as xr\nSTARTED, X = time.time(), {value}\n"
        Path("lake.py").write_text(f"{top}{line}\ndef step():\n    return TABLE\n")
        return UserCode(Path("lake.py")).arrays()

    before = arrays(0.5)
    assert [all(is_close(before[name], x) for name, x in arrays(now).items()) for now in (0.5, 0.9)] == [True, False]


def test_another_rounding_is_told_from_an_edit():
    first, second = np.random.default_rng(0).normal(size=(2, 1000)).astype("f4")
    assert is_close(first + second, np.nextafter(first, 9) + second)
    assert not is_close(np.array([2460310.0, 1]), np.array([2460311.0, 1]))


def job(seed, *names, out="out", kind="run", failure=None, **choices):
    """A job that replaces what is in its folder with these files."""
    with (made := ResultsJob(Path(out), "", choices, resume=False, overwrite=True, kind=kind)).claimed():
        for path in (made.out / name for name in (*names, "summary.json")):
            if path.suffix == ".png":
                write_figure(Figure((1, 1)), path)
            else:
                write_json({}, path, {"seed": seed}) if path.suffix == ".json" else write_netcdf(
                    xr.Dataset(), path, {"seed": seed}
                )
        if failure:
            raise failure


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def test_overwriting_removes_the_earlier_results_and_nothing_else():
    job(0, "pso.nc", "rtc.nc", "tuned_rtc.json", "climatology.nc", "pso_diagnostics.png", "posterior.png")
    Path("out/rtc.nc").rename("out/rtc seed 0.nc")
    Path("out/posterior.png").rename("out/figure 1.png")
    xr.Dataset().to_netcdf("out/truth.nc")
    Path("out/parameters.csv").write_text("mine")
    before = contents()
    with pytest.raises(hj.InputError):
        job(1, "nohoope.nc", "pso.nc", failure=hj.InputError())
    assert contents() == before
    job(1, "nohoope.nc", climatology=Path("out/climatology.nc"))
    job(2, "rtc.nc", kind="tuning")
    kept = {"rtc seed 0.nc", "figure 1.png", "truth.nc", "parameters.csv", "climatology.nc"}
    assert set(contents()) == kept | {"rtc.nc", "summary.json"}


@pytest.mark.parametrize("other", ["tuning", "run"])
def test_a_tuning_does_not_share_its_folder(other):
    Path(f"out/unfinished-{other}").mkdir(parents=True)
    with filelock.FileLock(f"out/unfinished-{other}/lock"), pytest.raises(hj.InputError, match="is writing to out"):
        hj.workflows.tune("sakov2012", out="out", overwrite=True)


def test_a_job_that_ends_first_keeps_a_folder_that_two_have_chosen():
    late = ResultsJob(None, "lake", {}, resume=False, overwrite=False, kind="tuning")
    job(0, out="results/lake")
    with pytest.raises(hj.InputError, match=r"already holds summary\.json"), late.claimed():
        pass
    assert read_outcome(late.out).summary["settings"] == {"seed": 0}


@pytest.mark.parametrize("layout", [3, 2], ids=["today", "aad4885"])
def test_a_resumed_job_gets_the_stored_run_that_it_began_with(layout):
    def attempt(value, *, is_sound=True, **options):
        job = ResultsJob(Path("out"), "", {}, **options)
        with contextlib.suppress(TimeoutError), job.claimed():
            found = load_or_run(job, "truth", value, lambda: [{"x": value}])["x"].item()
            if is_sound:
                job.begin()
            raise TimeoutError
        return found

    assert attempt(1.0, overwrite=False) == 1
    if layout == 2:
        write_json({"layout": 2, "first_release": False}, "out/unfinished-run/settings.json", {})
    else:  # A replacement that fails in its set-up leaves the stopped job as it was.
        assert attempt(2.0, overwrite=True, is_sound=False) == 2
    assert attempt(1.0000001, resume=True, overwrite=False) == 1


def test_overwriting_removes_the_series_of_a_method_with_any_name():
    Path("out").mkdir()
    write_netcdf(xr.Dataset(), "out/4dvar.nc", {})
    write_json({"methods": {"4dvar": {}}}, "out/summary.json", {})
    job(1, "rtc.nc")
    assert set(contents()) == {"rtc.nc", "summary.json"}


def test_text_is_no_switch():
    with pytest.raises(hj.InputError, match="overwrite must be True or False"):
        hj.workflows.simulate("lorenz63", overwrite="false")
    with pytest.raises(hj.InputError, match="overwrite must be True or False"):
        hj.workflows.analyze("e.nc", "o.csv", overwrite="false")


@pytest.mark.parametrize(
    ("name", "experiment", "sizes", "message"),
    [
        ("run", "sakov2008", {"cycles": 2 * 10**9}, "Lower cycles"),
        ("tune", "lorenz96", {"members": 10**9}, "Lower members"),
        ("simulate", "lorenz96", {"size": 10**7}, "Lower cycles"),
    ],
)
def test_a_job_beyond_memory_is_refused_at_once(monkeypatch, name, experiment, sizes, message):
    monkeypatch.setattr(_limits, "memory_limit", lambda: 2**33)
    with pytest.raises(hj.InputError, match=f"GiB of memory.* {message}"):
        getattr(hj.workflows, name)(experiment, **sizes)
    assert not list(Path().iterdir())


def test_a_sweep_beyond_memory_and_a_denied_allocation_are_refused():
    with pytest.raises(hj.InputError, match="A sweep of 1,000,000,000,000,000 cells needs"):
        hj.sweep(lambda a, b, c: a + b + c, dict.fromkeys("abc", np.arange(1e5)))
    for zeros in (np.zeros, jnp.zeros):
        with pytest.raises(hj.InputError, match="does not fit in memory"), _limits.within_memory():
            jax.block_until_ready(zeros((2**29, 2**29), "f4"))


def test_the_memory_of_a_batch_job_counts(monkeypatch):
    Path("groups/slurm/job/step").mkdir(parents=True)
    Path("groups/slurm/job/memory.max").write_text("1000000\n")
    Path("groups/slurm/job/step/memory.max").write_text("max\n")
    Path("own").write_text("0::/slurm/job/step\n")
    monkeypatch.setattr(_limits, "_OWN_GROUPS", Path("own"))
    monkeypatch.setattr(_limits, "_GROUPS", Path("groups"))
    assert _limits.memory_limit() == 10**6


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_result_that_does_not_fit_on_the_disk_is_named_and_replaces_nothing():
    import resource

    Path("a.nc").write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(OSError, match=r"a\.nc could not be written .* free space"):
            write_netcdf(xr.Dataset({"a": ("x", np.ones(10**6))}), "a.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]


def test_a_compiled_program_that_was_cut_short_is_replaced(tmp_path):
    from jax.experimental.compilation_cache import compilation_cache

    def compile_anew():
        jax.jit(lambda x: x * 2 + 1).lower(np.float32(1)).compile()
        return {path: path.stat().st_size for path in tmp_path.glob("*-cache")}

    settings = {"jax_compilation_cache_dir": str(tmp_path), "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        ((path, size),) = compile_anew().items()
        path.write_bytes(path.read_bytes()[: size // 2])
        with warnings.catch_warnings(action="error"), repairing_compilation_cache(tmp_path):
            assert compile_anew()[path] > 0.9 * size
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


def test_a_sweep_writes_few_checkpoints_and_one_when_it_is_interrupted(monkeypatch):
    def bar(*_, **__):
        def advance(done):
            if done == 150:
                raise KeyboardInterrupt

        return contextlib.nullcontext(advance)

    written = []
    monkeypatch.setattr(_sweep, "write_checkpoint", lambda path, arrays, header: written.append(header["done"]))
    monkeypatch.setattr(_sweep, "progress_bar", bar)
    monkeypatch.setattr(_sweep, "time", SimpleNamespace(perf_counter=lambda: 0.0, process_time=lambda: 0.0))
    with pytest.raises(KeyboardInterrupt):
        hj.sweep(lambda a: 2 * a, {"a": np.arange(200.0)}, checkpoint="s.npz", block=1, devices=jax.devices()[:1])
    assert written == [1, 2, 3, 150]


def test_any_name_reaches_the_files_and_the_figures():
    names = ["inflow m3/s", "inflow m3_s", "-dx", "cost_$_per_$", "last ", "a\nb", "e\u0301", "流量" * 99, "time"]
    write_netcdf(fields_dataset({name: np.full((2, 3), i) for i, name in enumerate(names)}, [1, 2]), "truth.nc")
    write_json({}, "summary.json", {})
    found = read_outcome(Path()).datasets["truth"]
    assert [int(found[name].mean()) for name in [*names[:-1], "time_field"]] == list(range(len(names)))
    write_figure(hj.plots.time_series({names[3]: ([1, 2], None)}, [1, 2], label=names[3]), "a.png")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('"std": 1,', "line [34], column"),
        ("'std': 1", "line 3, column 1"),
        ('"std": 1, "physical": "false"', "line 3: 'physical' is the text 'false'"),
        ('"std": 1, "mean": 3', "line 2 or 3: 'mean' stands twice"),
        ('"std": 1, "physicl": true', "Did you mean 'physical'"),
    ],
)
def test_a_slip_in_a_json_file_is_refused(entry, message):
    Path("c.json").write_text(f'{{"format_version": 1, "climatology": {{\n"mean": 2,\n{entry}\n}}}}', "utf-16")
    with pytest.raises(hj.InputError, match=rf"c\.json.*{message}"):
        hj.io.read_climatology("c.json")


def test_a_remark_above_the_json_is_refused_with_its_line():
    Path("c.json").write_text('// mine\n{"format_version": 1}')
    with pytest.raises(hj.InputError, match="line 1, column 1"):
        hj.io.read_climatology("c.json")
