"""Tables, plots and files."""

import collections
import dataclasses
import json
import sys
from html.parser import HTMLParser

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov._presentation.table import to_precision_of
from tests.helpers import ROOT, flagged, logistic, logistic_data, logistic_fit, quietly

DATA = logistic_data()
POINT, _ = logistic_fit(*DATA)
NAMES = ["<script>alert(1)</script>", r"$\frac{a$", "σ & 名前", "two\nlines\x1b[2J", "_hidden"]  # noqa: RUF001


@pytest.fixture(scope="module")
def results():
    fitted = jaxcov.covariance(logistic, POINT, DATA, names=NAMES)
    return {
        "covariance": fitted,
        "hessian": jaxcov.hessian(logistic, POINT, DATA, names=NAMES),
        "posterior": jaxcov.posterior(logistic, POINT, DATA, names=NAMES, draws=2048),
        "profile": jaxcov.profile(logistic, POINT, DATA, names=NAMES),
        "derived": fitted.propagate(jnp.exp, names=NAMES, method="simulation", draws=100),
        "singular": quietly(
            jaxcov.covariance,
            lambda x: (x[0] + x[1]) ** 2 + x[2] ** 2 + x[3] ** 2,
            np.zeros(5),
            names=NAMES,
            fixed=4,
        ),
        "batch": jaxcov.covariance_batch(
            logistic, np.tile(POINT, (2, 1)), DATA, in_axes=None, names=NAMES
        ),
        "comparison": jaxcov.compare(
            logistic, POINT, DATA, names=NAMES, methods=["quick", "autodiff"]
        ),
    }


KINDS = [
    "covariance",
    "hessian",
    "posterior",
    "profile",
    "derived",
    "singular",
    "batch",
    "comparison",
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_frame_agrees_with_statsmodels(results):
    frame, peer = results["covariance"].to_frame(), sm.Logit(DATA[1], DATA[0]).fit(disp=0)
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int()])
    assert_allclose(frame[["estimate", "stderr", "z", "p", "lower", "upper"]], expected, rtol=1e-6)
    assert list(frame.index) == NAMES


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235"),
        (1.23456, 0.0999, "1.23"),
        (-0.0001, 0.5, "0.00"),
        (123456, 4321, "123500"),
        (1.23456e-12, 2e-14, "1.235e-12"),
        (6.02214e23, 3e20, "6.0221e+23"),
        (1.5, np.inf, "1.5"),
    ],
)
def test_digits_fit_the_error(value, error, text):
    assert to_precision_of(value, error) == text


@given(st.floats(-1e6, 1e6), st.integers(-100, 100))
def test_rounding_loses_a_twentieth_of_the_error_at_most(z, power):
    error = 1.7 * 10.0**power
    assert abs(float(to_precision_of(z * error, error)) - z * error) <= error / 20


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_names_stay_text(results, kind):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    tags, texts = set(), []
    Reader().feed(results[kind]._repr_html_())
    assert "script" not in tags and all(name in "".join(texts) for name in NAMES[:3])
    assert "\x1b" not in str(results[kind]) and r"two\nlines" in str(results[kind])


def test_long_tables_are_shortened():
    result = jaxcov.covariance(lambda x: x @ x, np.zeros(322))
    assert (
        len(str(result).splitlines()) < 35
        and "x[321]" in str(result)
        and len(result.to_frame()) == 322
    )
    assert result._repr_html_().count("<tr>") < 35


def test_a_table_shows_its_diagnostics(results):
    for text in (str(results["singular"]), results["singular"]._repr_html_()):
        assert "NOT OK" in text and "singular: " in text


@pytest.mark.parametrize(
    ("kind", "plot"),
    [
        *(
            (k, p)
            for k in ("covariance", "singular")
            for p in (None, "correlation", "ellipses", "steps")
        ),
        ("posterior", None),
        ("posterior", "intervals"),
        ("derived", None),
        ("profile", None),
    ],
)
def test_plots_draw_names_as_text(results, kind, plot):
    figure = results[kind].plot(*filter(None, [plot]))
    figure.canvas.draw()  # would raise if a name were read as mathematics
    assert any(NAMES[2] in text.get_text() for text in figure.findobj(plt.Text))


def test_plots_show_the_results_numbers(results):
    fitted = results["covariance"]
    segments = fitted.plot(level=0.9).axes[0].collections[0].get_segments()
    assert_allclose(np.array(segments)[:, :, 0].T, fitted.interval(0.9))
    assert_allclose(fitted.plot("correlation").axes[0].images[0].get_array(), fitted.corr)
    _, ax = plt.subplots()
    assert fitted.plot("ellipses", which=[0, 2], ax=ax) is ax.figure
    offsets = ax.patches[0].get_xy() - fitted.params[[0, 2]]
    distances = np.sum(
        offsets @ np.linalg.inv(fitted.cov[np.ix_([0, 2], [0, 2])]) * offsets, axis=1
    )
    assert_allclose(distances, 5.991465, rtol=1e-6)
    assert (
        results["comparison"].plot(cost="n_evals").axes[0].lines[0].get_xdata()
        == results["comparison"].rows[0].n_evals
    )


def test_many_intervals_keep_to_their_panel():
    centre = np.append(50.0, np.linspace(0, 1, 60))
    result = jaxcov.covariance(lambda x: np.sum((x - centre) ** 2), centre, backend="python")
    figure, (_, right) = plt.subplots(1, 2, layout="constrained")
    result.plot(ax=right)
    figure.draw_without_rendering()
    assert "off the scale" in right.get_xlabel() and right.get_position().width > 0.3


def test_bad_plots(results):
    with pytest.raises(ValueError, match="kind"):
        results["covariance"].plot("posterior")
    with pytest.raises(ValueError, match="panels"):
        results["profile"].plot(ax=plt.subplots()[1])


@pytest.mark.parametrize(
    ("module", "method"), [("matplotlib.pyplot", "plot"), ("pandas", "to_frame")]
)
def test_a_missing_extra_gives_the_install_line(results, monkeypatch, module, method):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.split('.')[0]}"):
        getattr(results["covariance"], method)()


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
    manifest = json.dumps(json.loads(arrays["manifest"].tobytes()) | {"version": 2})
    np.savez(path, **arrays | {"manifest": np.frombuffer(manifest.encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 2, from a newer"):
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
