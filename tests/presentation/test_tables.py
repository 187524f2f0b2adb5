"""Tables, as text, HTML and DataFrames."""

import dataclasses
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov._presentation.tables import to_precision_of
from tests.presentation.cases import DATA, KINDS, NAMES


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
