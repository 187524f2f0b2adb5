"""Whatever the user's function returns: masks, other libraries' arrays, complex numbers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.sparse import csr_array

import jaxcov
from jaxcov._problem.problem import make_problem
from tests.helpers import quietly

T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, 40)
ODD = np.arange(40) % 2 == 1
START = [1.0, 1.0]


def decay(t, a, b):
    return a * np.exp(-b * t)


def errors_of_curve_fit(rows):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    point, cov = curve_fit(decay, T[rows], Y[rows], START, **tight)
    return point, np.sqrt(np.diag(cov))


def normal_terms(p, y):
    return np.log(p[1] + 0 * y) + ((y - p[0]) / p[1]) ** 2 / 2


WITH_GAPS = {
    "masked": lambda: np.ma.masked_array(np.where(ODD, 99.0, Y), ODD),
    "masked_invalid": lambda: np.ma.masked_invalid(np.where(ODD, np.nan, Y)),
    "pandas": lambda: pd.Series(Y, dtype="Float64").mask(ODD),
    "polars": lambda: pl.Series(np.where(ODD, np.nan, Y)).fill_nan(None),
}


@pytest.mark.parametrize("kind", WITH_GAPS)
@pytest.mark.parametrize("sign", [1, -1])
def test_missing_residuals_are_absent(kind, sign):
    def residuals(p, y):
        return y - decay(T, *p) if sign > 0 else decay(T, *p) - y

    result = jaxcov.least_squares(residuals, START, (WITH_GAPS[kind](),))
    assert result.diagnostics == ()
    assert_allclose([result.params, result.stderr], errors_of_curve_fit(~ODD), rtol=1e-6)


def test_masks_survive_a_list_and_a_data_frame():
    y = WITH_GAPS["masked"]()
    forms = [
        lambda r: list(r),
        lambda r: [r[:20], r[20:]],
        lambda r: pd.DataFrame(r.filled(np.nan).reshape(20, 2)).astype("Float64"),
        lambda r: pl.DataFrame(r.filled(np.nan).reshape(20, 2)).fill_nan(None),
    ]
    for form in forms:
        result = jaxcov.least_squares(lambda p, form=form: form(y - decay(T, *p)), START)
        assert_allclose(result.stderr, errors_of_curve_fit(~ODD)[1], rtol=1e-6)


def _summary_of(name, y, t):
    """The numbers that a function gives for a sample `y`, which may be masked."""
    point, options = [y.mean(), y.std()], {"terms": True, "backend": "python"}
    if name == "least_squares":
        result = jaxcov.least_squares(lambda p: y - p[0] - p[1] * t, START, backend="python")
        return [*result.params, *result.stderr, result.aic]
    if name == "profile":
        limits = jaxcov.profile(normal_terms, point, (y,), which=1, **options)
        return [limits.lower, limits.upper]
    if name == "contour":
        points = jaxcov.contour(normal_terms, point, (y,), which=[0, 1], **options).points
        return [points.min(axis=0), points.max(axis=0)]
    if name == "posterior":
        result = quietly(jaxcov.posterior, normal_terms, point, (y,), draws=256, **options)
        return [result.mean, result.stderr]
    if name == "hessian":
        return np.diag(jaxcov.hessian(normal_terms, point, (y,), **options).hessian)
    if name == "compare":
        exact = np.diag([1, 2]) * np.ma.count(y) / y.var()
        rows = jaxcov.compare(
            normal_terms, point, (y,), methods="adaptive", reference=exact, **options
        ).rows
        return [1 + rows[0].hessian_distance]
    start = [0.0, 5.0] if name == "fit" else point
    result = getattr(jaxcov, name)(normal_terms, start, (y,), **options)
    return [*result.params, *result.stderr, result.aic]


@st.composite
def samples_with_gaps(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    absent = rng.permutation(40) < draw(st.integers(1, 20))
    y = rng.normal(3, 1, 40)
    filler = draw(st.sampled_from([np.nan, 0.0, 1e6]))
    return np.ma.masked_array(np.where(absent, filler, y), absent), ~absent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "examples"),
    [
        *((name, 5) for name in ("covariance", "hessian", "compare", "fit", "least_squares")),
        *((name, 1) for name in ("profile", "contour", "posterior")),
    ],
)
def test_masking_rows_equals_dropping_them(name, examples):
    @settings(max_examples=examples)
    @given(samples_with_gaps())
    def check(sample):
        y, kept = sample
        expected = _summary_of(name, y.compressed(), T[kept])
        assert_allclose(_summary_of(name, y, T), expected, rtol=1e-4)

    check()


@pytest.mark.slow
@settings(max_examples=5)
@given(samples_with_gaps(), samples_with_gaps())
def test_the_fits_of_a_batch_have_masks_of_their_own(first, second):
    y = np.ma.stack([first[0], second[0]])
    points = np.column_stack([y.mean(axis=1), y.std(axis=1)]).data
    batch = jaxcov.covariance_batch(normal_terms, points, (y,), terms=True)
    errors = points[:, 1:] / np.sqrt(np.outer(y.count(axis=1), [1, 2]))
    assert_allclose(batch.stderr, errors, rtol=1e-7)
    fitted = jaxcov.fit_batch(normal_terms, np.tile([0.0, 5.0], (2, 1)), (y,), terms=True)
    assert_allclose([fitted.params, fitted.stderr], [points, errors], rtol=1e-5)


def test_masks_with_a_vectorized_function_and_an_executor():
    y = WITH_GAPS["masked"]()
    stacked = jaxcov.least_squares(
        lambda p: y - decay(T, p[:, :1], p[:, 1:]), START, backend="vectorized"
    )
    with ThreadPoolExecutor(2) as pool:
        pooled = jaxcov.least_squares(lambda p: y - decay(T, *p), START, executor=pool)
    assert_allclose([stacked.stderr, pooled.stderr], [errors_of_curve_fit(~ODD)[1]] * 2, 1e-6)


@pytest.mark.parametrize("batched", [False, True])
def test_an_entry_that_masked_arithmetic_cannot_compute_is_outside_the_domain(batched):
    """At a negative deviation `np.log` masks every term, and their sum would be zero."""
    y, point = WITH_GAPS["masked"](), np.array([1.0, 1.0])
    call = (point[None], (y[None],)) if batched else (point, (y,))
    problem = make_problem(normal_terms, *call, {"terms": True}, batched=batched)
    assert_allclose(problem.fun(point, *problem.args_of(0)), normal_terms(point, Y[~ODD]).sum())
    sent = pickle.loads(pickle.dumps(problem))  # as to a worker process
    with np.errstate(invalid="ignore"):
        assert np.isnan(sent.fun(-point, *sent.args_of(0)))


def test_a_mask_that_follows_the_parameters_is_refused():
    def clipped(p):
        return np.ma.masked_outside(Y - decay(T, *p), -0.5, 0.5)

    with pytest.raises(RuntimeError, match="masks different entries at different parameters"):
        jaxcov.least_squares(clipped, START)
    with pytest.raises(ValueError, match="every entry that residuals returns is masked"):
        jaxcov.least_squares(lambda p: np.ma.masked_all(3) + p, 1.0)
    with pytest.raises(ValueError, match="not finite"):
        jaxcov.covariance(lambda p: (np.ma.masked_all(3) + p).sum(), 1.0)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "tuple": lambda a: tuple(a.tolist()),
    "pandas": pd.Series,
    "objects": lambda a: pd.Series(a, dtype=object),
    "data frame": lambda a: pd.DataFrame(a.reshape(-1, 2)),
    "polars": pl.Series,
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_terms_residuals_and_gradients_in_any_container(kind):
    held, point = CONTAINERS[kind], [Y.mean(), Y.std()]
    squares = jaxcov.least_squares(lambda p: held(Y - decay(T, *p)), START)
    assert_allclose(squares.stderr, errors_of_curve_fit(slice(None))[1], rtol=1e-6)

    def gradient(p):
        z = (Y - p[0]) / p[1]
        return held(np.array([-z.sum(), 40 - z @ z]) / p[1])

    result = jaxcov.covariance(
        lambda p: held(normal_terms(p, Y)), point, terms=True, method="gradient", grad=gradient
    )
    assert result.method == "gradient"
    assert_allclose(result.stderr, Y.std() / np.sqrt([40, 80]), rtol=1e-8)


@pytest.mark.parametrize(
    "held", [xr.DataArray, mpmath.mpf, lambda v: pl.Series([v]), np.ma.masked_array]
)
def test_a_value_in_any_container(held):
    assert_allclose(jaxcov.covariance(lambda x: held(float(x) ** 2 / 8), 0.0).stderr, 2)


@pytest.mark.parametrize("xp", [np, jnp])
def test_complex_residuals_are_real_and_imaginary_parts(xp):
    rng, frequency = np.random.default_rng(1), np.geomspace(0.1, 10, 25)
    impedance = 2 / (1 + 0.7j * frequency) + rng.normal(0, 0.02, (25, 2)) @ [1, 1j]

    def both_parts(frequency, resistance, time):
        model = resistance / (1 + 1j * time * frequency)
        return np.concatenate([model.real, model.imag])

    data = np.concatenate([impedance.real, impedance.imag])
    point, cov = curve_fit(both_parts, frequency, data, START, xtol=1e-14, ftol=1e-14)
    result = jaxcov.least_squares(
        lambda p: impedance - p[0] * xp.reciprocal(1 + 1j * p[1] * frequency), START
    )
    assert result.backend == ("jax" if xp is jnp else "python")
    assert_allclose([result.params, result.stderr], [point, np.sqrt(np.diag(cov))], rtol=1e-6)


@pytest.mark.parametrize(
    ("output", "terms", "message"),
    [
        (None, False, "not NoneType. Check that it ends with a return"),
        ((1.0, np.ones(2)), False, "not tuple. Return only that part"),
        ({"loss": 1.0}, False, "not dict. Return only that part"),
        ("1.0", False, "not str. Convert it"),
        (1j, False, r"not complex numbers \(complex\). Take the real part"),
        (np.ones(3), False, "pass terms=True. If they are residuals.* square and sum them"),
        (np.ones(3, dtype=bool), True, "not ndarray of bool"),
        ([np.ones(2), np.ones(3)], True, "not list. .* different lengths"),
        (pd.Series([1.0, None], dtype=object), True, "not Series of object. .* mask what is"),
        (csr_array(np.eye(2)), True, "not csr_array. Convert it"),
    ],
)
def test_other_output_gets_its_type_and_a_remedy(output, terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcov.profile(lambda p: output, START, terms=terms)


def test_a_mapping_of_another_class_is_no_start():
    class Parameters(dict):
        """As lmfit's is."""

    with pytest.raises(TypeError, match=r"start is a Parameters.*valuesdict\(\)"):
        jaxcov.least_squares(lambda p: Y - p["a"], Parameters(a=1.0))
