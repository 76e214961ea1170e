"""The filter of examples/learned_filter."""

import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "examples/learned_filter/train.py"


@pytest.mark.slow
def test_a_sixth_of_the_training_beats_the_published_score(capsys):
    runpy.run_path(str(SCRIPT))["main"](seed=7, steps=500)
    untrained, learned = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert untrained > 2  # The tuned LETKF has 2.02, so the problem is no easier than the published one.
    assert learned < 1.48
