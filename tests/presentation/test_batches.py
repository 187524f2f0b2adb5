"""A batch as a container: indexing, counts, labels and files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov._covariance.result.covariance import Criterion
from tests.helpers import flagged

GENES = pd.Index(["a1", "b2", "c3", "d4"], name="gene")
CENTRES = np.array([[1.0, 2], [3, -1], [5, 6], [np.nan, 1]])


def _fits(index):
    """The second is on its bound, and the last has no data."""
    return flagged(
        jaxcov.covariance_batch,
        lambda p, centre: np.sum((np.asarray(p) - centre) ** 2) / 2,
        pd.DataFrame(np.nan_to_num(CENTRES).clip(0), index, ["u", "v"]),
        (CENTRES,),
        bounds={"v": (0, None)},
        backend="python",
    )


@pytest.fixture(scope="module")
def batch():
    counts = np.array([5, 6, 7, 8])
    return replace(
        _fits(GENES),
        df_resid=counts - 2.0,
        _criterion=Criterion.of_least_squares(2, counts, False),
        _routes=np.array([0, 1, 0, 3], dtype=np.int8),
    )


@pytest.mark.parametrize(
    "key", [[0, 2], np.array([-4, 2]), slice(0, 3, 2), pd.Series([True, False, True, False])]
)
def test_a_smaller_batch_keeps_what_belongs_to_each_fit(batch, key):
    part = batch[key]
    assert_array_equal(part.params, CENTRES[[0, 2]])
    assert part.ok.tolist() == [True, True] and part.df_resid.tolist() == [3, 5]
    assert part.to_frame().index.tolist() == [("a1", "u"), ("a1", "v"), ("c3", "u"), ("c3", "v")]
    assert part[1].df_resid == 5 and part[1]._criterion.residuals == 7
    assert "2 in compiled blocks." in str(part)


def test_empty_and_bad_selections(batch):
    assert len(batch[[]]) == len(batch[np.zeros(4, bool)].to_frame()) == 0
    assert "0 fits" in str(batch[:0]) and batch[:0].select("u").wald_test(0).p.shape == (0,)
    for key in ("u", (0, 1), 1.0, [0.5], True):
        with pytest.raises(TypeError, match="indexed by"):
            batch[key]
    for key in (4, [4], [True, False]):
        with pytest.raises(IndexError):
            batch[key]


def test_the_table_counts_outcomes_and_routes_and_gives_codes(batch):
    assert "Fits by outcome: 2 ok, " in str(batch) and "1 at_bound" in str(batch)
    assert "2 in compiled blocks, 1 together on the host, 1 left unfinished" in str(batch)
    frame = batch.to_frame()
    assert frame.index.names == ["gene", "parameter"]
    assert batch.unflatten(batch.stderr).index.identical(GENES)
    assert frame.codes.xs("u", level="parameter")[:3].tolist() == ["", "at_bound", ""]


@pytest.mark.parametrize(
    "index",
    [
        GENES,
        pd.date_range("2020-01-01", periods=4),
        pd.MultiIndex.from_product([["left", "right"], [7, 8]], names=["side", "depth"]),
    ],
)
def test_row_labels_survive_a_file(index, tmp_path):
    _fits(index).save(tmp_path / "batch.npz")
    frame = jaxcov.load(tmp_path / "batch.npz").to_frame()
    assert frame.xs("u", level="parameter").index.tolist() == index.tolist()
    assert len(flagged(_fits(index).propagate, lambda p: 2 * p.u)) == 4


def test_a_file_keeps_what_belongs_to_each_fit(batch, tmp_path):
    batch.save(tmp_path / "batch.npz")
    loaded = jaxcov.load(tmp_path / "batch.npz")
    assert str(loaded) == str(batch) and loaded.diagnostics == batch.diagnostics
    assert_allclose([loaded.df_resid, loaded._criterion.residuals], [[3, 4, 5, 6], [5, 6, 7, 8]])
