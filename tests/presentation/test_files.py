"""Saving and loading."""

import collections
import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcov
from tests.helpers import ROOT, flagged
from tests.presentation.cases import KINDS


def _assert_identical(first, second):
    assert type(first) is type(second)
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            _assert_identical(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            _assert_identical(*pair)
    else:
        assert_array_equal(first, second, strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_every_field_survives_a_file(results, tmp_path, kind):
    results[kind].save(tmp_path / "result")
    loaded = jaxcov.load(tmp_path / "result")
    _assert_identical(loaded, results[kind])
    assert str(loaded) == str(results[kind]) and [p.name for p in tmp_path.iterdir()] == ["result"]
    if hasattr(loaded, "cov"):
        assert_array_equal(loaded.cov, results[kind].cov)


@pytest.mark.parametrize(
    "params",
    [
        0.0,
        np.zeros((2, 2)),
        {"b": (0.0, [np.zeros(2), {"c": 0.0}]), "a": [0.0, 0.0], "kind": None},
        {3: 0.0, 1: np.zeros(2)},
        collections.OrderedDict(z=0.0, a=0.0),
    ],
)
def test_the_structure_survives_a_file(tmp_path, params):
    result = jaxcov.covariance(
        lambda p: sum(np.sum(v**2) for v in jax.tree.leaves(p)), params, backend="python"
    )
    result.save(tmp_path / "result.npz")
    before, after = (r.unflatten(r.stderr) for r in (result, jaxcov.load(tmp_path / "result.npz")))
    assert jax.tree.structure(before) == jax.tree.structure(after) and repr(before) == repr(after)


def test_series_named_tuples_and_classes_survive_a_file(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Own:
        a: float

    def reloaded(params):
        jaxcov.covariance(lambda p: p.a**2 / 2, params).save(tmp_path / "result.npz")
        return jaxcov.load(tmp_path / "result.npz").unflatten([2.0])

    assert (
        reloaded(pd.Series({"a": 0.0})).a == reloaded(collections.namedtuple("P", "a")(0.0)).a == 2
    )
    assert reloaded(Own(0.0)).tolist() == [2]


def test_a_failed_save_keeps_the_earlier_file(results, tmp_path, monkeypatch):
    path = tmp_path / "result.npz"
    results["covariance"].save(path)

    def full_disk(file, **arrays):
        file.write(b"part")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        results["hessian"].save(path)
    assert isinstance(jaxcov.load(path), jaxcov.Covariance) and list(tmp_path.iterdir()) == [path]


def test_damaged_foreign_and_newer_files(results, tmp_path):
    path = tmp_path / "result.npz"
    results["covariance"].save(path)
    content, arrays = path.read_bytes(), dict(np.load(path))
    at = content.index(results["covariance"].hessian.tobytes())
    for damaged in (
        b"",
        b"text",
        content[: len(content) // 2],
        content[:at] + b"\1\2" + content[at + 2 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jaxcov.load(path)
    for foreign in ({"x": np.ones(2)}, arrays | {"params": np.array([print], dtype=object)}):
        np.savez(path, **foreign)
        with pytest.raises(ValueError, match="not a saved jaxcov"):
            jaxcov.load(path)
    manifest = json.dumps(json.loads(arrays["manifest"].tobytes()) | {"version": 4})
    np.savez(path, **arrays | {"manifest": np.frombuffer(manifest.encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 4, from a newer"):
        jaxcov.load(path)


def test_version_1_files_open():
    samples = {
        p.stem.partition("-")[0]: jaxcov.load(p)
        for p in (ROOT / "tests" / "samples").glob("*-v1.npz")
    }
    assert set(samples) == {
        "batch",
        "comparison",
        "covariance",
        "derived",
        "hessian",
        "posterior",
        "profile",
    }
    singular = samples["covariance"]
    assert_allclose(singular.stderr, [np.inf, np.inf, 0.5])
    assert_allclose(singular.propagate(lambda p: p["a"] + p["b"][0]).stderr, 1)
    assert np.isinf(flagged(singular.propagate, lambda p: p["a"]).stderr)
    for name in ("posterior", "profile", "derived"):
        assert_allclose(samples[name].stderr, [1, 0.5], rtol=1e-6)
    assert_allclose(samples["batch"].stderr, [[1, 0.5]] * 2)
    assert_allclose(samples["hessian"].hessian, np.diag([1, 4]), atol=1e-9)
    assert (
        samples["posterior"].draws.shape == (256, 2)
        and samples["comparison"].rows[0].method == "quick"
    )


def test_later_fields_and_a_test_open():
    """Both are of the mean of 1, 2, 3 and 6, whose residuals' squares add up to 14."""
    robust = jaxcov.load(ROOT / "tests" / "samples" / "robust-v1-later.npz")
    assert_allclose([*robust.stderr, robust.aic], [14**0.5 / 4, 14 + 2])
    assert "4 observations" in str(robust)
    test = jaxcov.load(ROOT / "tests" / "samples" / "test-v2.npz")
    assert_allclose([test.statistic, test.df], [9 * 16 / 14, 1])


def test_version_3_files_open():
    """Two means, of 1, 2, 3 and 6 and of twice those, with estimated variances or unit ones."""
    batch, derived, test, limits = (
        jaxcov.load(ROOT / "tests" / "samples" / f"{name}-v3.npz")
        for name in ("batch", "derived-batch", "test-batch", "profile-batch")
    )
    means, errors = np.array([[3.0], [6]]), np.array([[1], [2]]) * (14 / 12) ** 0.5
    assert_allclose(batch.interval().upper, stats.t(3, means, errors).ppf(0.975), 1e-6)
    assert_allclose([derived.value, derived.stderr], [2 * means, 2 * errors], 1e-6)
    assert_allclose([test.statistic, test.df_resid], [[9 * 12 / 14] * 2, [3, 3]], 1e-6)
    assert_allclose(limits.upper, stats.norm(means, 0.5).ppf(0.975), 1e-6)
    assert limits[0].lower_status == ("bound",) and limits.flagged("at_bound")[:, 0].tolist() == [
        1,
        0,
    ]
    assert batch.to_frame().index.tolist() == [("first", "mean"), ("second", "mean")]
