"""The programs that are lowered for a GPU or a TPU do their work at once, although a CPU traces them."""

import jax
import numpy as np
import pytest

import hoopejax as hj
from benchmarks.workloads import lorenz96_filter
from hoopejax.experiments.benchmark._cases import speedy_problem
from tests.xla.accelerators.sequence import in_sequence, lower

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_the_count_of_a_known_program():
    def chain(x):
        def trip(x, _):
            return jax.lax.cond(x > 0, lambda: jax.lax.sin(x), lambda: x), None

        return [jax.lax.scan(trip, x, length=length)[0] for length in (30, 70)]

    operations, conditionals = in_sequence(lower(chain, 1.0, platform="cuda"))
    assert conditionals == 100
    assert 300 < operations < 2000


def test_a_speedy_cycle_is_not_serial():
    """XLA's GPU compiler fuses these operations into far fewer kernels."""
    function, arguments = hj.Experiment.run, [speedy_problem()]
    counts = {name: in_sequence(lower(function, *arguments, platform=name)) for name in ("cuda", "tpu", "cpu")}
    for operations, conditionals in (counts["cuda"], counts["tpu"]):
        assert operations < 160_000
        assert conditionals < 10
    assert counts["cpu"][0] > 100 * counts["cuda"][0]


def test_more_settings_make_a_gpus_program_no_longer():
    run = lorenz96_filter(20)
    mapped = jax.vmap(lambda factor: run(factor, factor).scores.parameters.rmse)
    few, many = (in_sequence(lower(mapped, np.ones(size), platform="cuda")) for size in (64, 961))
    assert few == many
    assert in_sequence(lower(mapped, np.ones(961), platform="cpu"))[0] > 10 * many[0]
