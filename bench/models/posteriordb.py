"""The six posteriordb models, on their unconstrained scales."""

import json

import jax
import jax.numpy as jnp
import numpy as np


def _normal(y, mean, deviation):
    return jnp.sum(((y - mean) / deviation) ** 2 / 2 + jnp.log(deviation))


def _half_cauchy(log_scale, width):
    return jnp.log1p(jnp.exp(2 * log_scale) / width**2) - log_scale


def _regression(design, y, prior):
    def fun(p):
        return _normal(y, design @ p[:-1], jnp.exp(p[-1])) + prior(p)

    start = np.append(np.linalg.lstsq(design, y)[0], np.log(y.std()))
    return fun, start, lambda p: jnp.append(p[:-1], jnp.exp(p[-1]))


def _with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _ark(d):
    lags = [d["y"][5 - k : -k] for k in range(1, 6)]
    return _regression(
        _with_intercept(*lags),
        d["y"][5:],
        lambda p: _normal(p[:-1], 0, 10) + _half_cauchy(p[-1], 2.5),
    )


def _kidiq(d):
    return _regression(
        _with_intercept(d["mom_iq"]), d["kid_score"], lambda p: _half_cauchy(p[-1], 2.5)
    )


def _kilpisjarvi(d):
    def prior(p):
        return (
            _normal(p[0], d["pmualpha"], d["psalpha"])
            + _normal(p[1], d["pmubeta"], d["psbeta"])
            - p[2]
        )

    return _regression(_with_intercept(d["x"]), d["y"], prior)


def _mesquite(d):
    logs = [np.log(d[k]) for k in ("diam1", "diam2", "canopy_height", "total_height", "density")]
    return _regression(_with_intercept(*logs, d["group"]), np.log(d["weight"]), lambda p: -p[-1])


def _eight_schools(d):
    def constrained(p):
        return jnp.concatenate([p[8] + jnp.exp(p[9]) * p[:8], p[8:9], jnp.exp(p[9:])])

    def fun(p):
        prior = _normal(p[:8], 0, 1) + _normal(p[8], 0, 5) + _half_cauchy(p[9], 5)
        return prior + _normal(d["y"], constrained(p)[:8], d["sigma"])

    return fun, np.zeros(10), constrained


def _lotka_volterra(d):
    observed, substeps = np.log(np.vstack([d["y_init"], d["y"]])), 8

    def fun(p):
        rates = jnp.exp(p[:4])

        def slope(z):  # of the log populations
            return (
                jnp.array(
                    [rates[0] - rates[1] * jnp.exp(z[1]), rates[3] * jnp.exp(z[0]) - rates[2]]
                )
                / substeps
            )

        def runge_kutta(z, _):
            a = slope(z)
            b = slope(z + a / 2)
            c = slope(z + b / 2)
            return z + (a + 2 * b + 2 * c + slope(z + c)) / 6, z

        path = jax.lax.scan(runge_kutta, p[4:6], length=20 * substeps + 1)[1][::substeps]
        prior = _normal(rates, np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05]))
        prior += _normal(p[4:6], np.log(10), 1) + _normal(p[6:], -1, 1) - jnp.sum(p[:4])
        return prior + _normal(observed, path, jnp.exp(p[6:]))

    return fun, np.log([0.5, 0.03, 0.8, 0.025, 30, 5, 0.3, 0.3]), jnp.exp


MODELS = {
    "arK-arK": _ark,
    "eight_schools-eight_schools_noncentered": _eight_schools,
    "hudson_lynx_hare-lotka_volterra": _lotka_volterra,
    "kidiq-kidscore_momiq": _kidiq,
    "kilpisjarvi_mod-kilpisjarvi": _kilpisjarvi,
    "mesquite-logmesquite": _mesquite,
}


def load(folder, name):
    """Minus the log-posterior, a start, the map to the constrained scale, and the reference."""
    data, reference = (
        json.loads((folder / name / f).read_text()) for f in ("data.json", "reference.json")
    )
    model = MODELS[name]({key: np.array(value, dtype=float) for key, value in data.items()})
    return *model, np.array(reference["mean"]), np.array(reference["sd"])
