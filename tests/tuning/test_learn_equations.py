import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples/learn_equations/train.py"


@pytest.mark.slow
def test_all_18_coefficients_are_learned_from_zero(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["train.py", "--seed", "0"])
    found = runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert len(set(found["TERMS"])) == 18
    assert float(capsys.readouterr().out.split()[-1]) <= 0.1
