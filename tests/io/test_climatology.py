import jax
import numpy as np
import pytest

import hoopejax as hj
from hoopejax.io._output import whole_file


@pytest.mark.parametrize(
    "climatology",
    [
        hj.Climatology(12.0, 3.0),
        hj.Climatology({"NA": 1.0, "a/b [m]": [2.0, 3.0], "nested": {"001": 4.0}}, 0.5),
        hj.Climatology.from_covariance({"a": 1.0, "b": 2.0}, [[4.0, 1.0], [1.0, 1.0]]),
    ],
)
def test_a_climatology_comes_back_whole(tmp_path, climatology):
    hj.io.write_climatology(climatology, tmp_path / "c.nc")
    jax.tree.map(np.testing.assert_array_equal, hj.io.read_climatology(tmp_path / "c.nc"), climatology)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_summary_of_format_1_opens(tmp_path, encoding):
    (tmp_path / "s.json").write_text('{"format_version": 1, "climatology": {"mean": 11.5, "std": [1, 2]}}', encoding)
    found = hj.io.read_climatology(tmp_path / "s.json")
    assert (found.mean, found.std.tolist()) == (11.5, [1, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no climatology"),
        (b"\x89HDF\r\n\x1a\n", "truncated or damaged"),
        (b'{"format_version": 1, "climatology": null}', "holds no climatology"),
        (b'{"format_version": 1, "climatology": {"mean": null, "std": 1}}', "mean"),
        (b'{"format_version": 1, "climatology": {"mean": 1, "std": 0}}', "std must be"),
        (b'{"format_version": 99, "climatology": {"mean": 1, "std": 1}}', "Upgrade hoopejax"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(hj.InputError, match=f"bad.*{message}"):
        hj.io.read_climatology(tmp_path / "bad")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / "result") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result", "old")]
