"""Batches as people have them, with fits on a bound, without data and without a minimum.

Each job is made by a function of the number of fits and a seed, and comes with what a JAX user
would write by hand in place of `fit_batch`. The models that take `xp` also run in NumPy.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from bench import DATA

Bounds = list[tuple[float, float]]
_HAND_BLOCK = 500  # fits at once by hand, which is about the fastest on a CPU


class Job(NamedTuple):
    title: str
    fun: Callable[..., Any]  # minus the log-likelihood of one fit
    residuals: Callable[..., Any] | None  # in units of the noise: `fun` is half their square
    start: np.ndarray  # (fits, n)
    args: tuple[np.ndarray, ...]
    in_axes: tuple[int | None, ...]
    bounds: Bounds | None
    search: Callable[..., Any]  # by hand, from (start, *args) to one fit's minimum
    autodiff: Callable[..., Any] = jax.hessian  # from `fun` to its Hessian

    @property
    def options(self) -> dict[str, Any]:
        """For a call such as `fit_batch(job.fun, job.start, **job.options)`."""
        return {"args": self.args, "in_axes": self.in_axes, "bounds": self.bounds}

    def args_of(self, fits: Any) -> tuple[np.ndarray, ...]:
        """The arguments of one fit, or of those that an index array or a slice chooses."""
        return tuple(a if axis is None else a[fits] for a, axis in zip(self.args, self.in_axes))

    def take(self, fits: Any) -> "Job":
        return self._replace(start=self.start[fits], args=self.args_of(fits))


def by_hand(job: Job, block: int = _HAND_BLOCK) -> Callable[[], tuple[np.ndarray, ...]]:
    """A call that gives the estimates, values and standard errors by autodiff, and checks nothing.

    It works in float64, and compiles when it is first called.
    """

    @jax.jit
    def solve_all(start: Any, args: Any) -> Any:
        def solve(own: Any) -> Any:
            x, mapped = own
            given = [shared if a is None else a for a, shared in zip(mapped, args)]
            x = job.search(x, *given)
            hessian = job.autodiff(job.fun)(x, *given)
            return x, job.fun(x, *given), jnp.sqrt(jnp.diag(jnp.linalg.inv(hessian)))

        mapped = [None if axis is None else a for a, axis in zip(args, job.in_axes)]
        return jax.lax.map(solve, (start, mapped), batch_size=min(block, len(start)))

    def call() -> tuple[np.ndarray, ...]:
        with jax.enable_x64(True):
            return tuple(map(np.asarray, solve_all(job.start, job.args)))

    return call


def errors_of(job: Job, result: Any, gauss_newton: bool = False) -> np.ndarray:
    """For each fit of `job`, the worst relative error of its standard errors against autodiff.

    They are judged at the result's own estimates, of which there may be more than the job has fits.
    Fits that are not `ok` get zero.
    """

    def product(x: Any, *args: Any) -> Any:
        jacobian = jax.jacfwd(job.residuals)(x, *args)
        return jacobian.T @ jacobian

    fits = slice(len(job.start))
    curvature = jax.vmap(product if gauss_newton else job.autodiff(job.fun), (0, *job.in_axes))
    ok = result.ok[fits]
    with jax.enable_x64(True):
        points = np.where(ok[:, None], result.params[fits], job.start)
        matrices = np.asarray(jax.jit(curvature)(points, *job.args))[ok]
    with np.errstate(invalid="ignore"):
        truth = np.sqrt(np.diagonal(np.linalg.inv(matrices), axis1=1, axis2=2))
    errors = np.zeros(len(ok))
    errors[ok] = np.abs(result.stderr[fits][ok] / truth - 1).max(axis=1)
    return np.nan_to_num(errors, nan=np.inf)


def _levenberg_marquardt(
    fun: Callable[..., Any], residuals: Callable[..., Any] | None, bounds: Bounds, steps: int
) -> Callable[..., Any]:
    """A fixed number of projected steps, with J'J for the curvature where there are residuals."""
    lower, upper = np.transpose(bounds)

    def slope_and_curvature(x: Any, *args: Any) -> Any:
        if residuals is None:
            return jax.grad(fun)(x, *args), jax.hessian(fun)(x, *args)
        jacobian = jax.jacfwd(residuals)(x, *args)
        return residuals(x, *args) @ jacobian, jacobian.T @ jacobian

    def solve(start: Any, *args: Any) -> Any:
        def step(_: Any, state: Any) -> Any:
            x, value, damping = state
            slope, curvature = slope_and_curvature(x, *args)
            free = ~((x <= lower) & (slope > 0) | (x >= upper) & (slope < 0))
            damped = curvature + jnp.diag(damping * jnp.abs(jnp.diag(curvature)) + 1e-30)
            system = jnp.where(free & free[:, None], damped, jnp.eye(len(x)))
            trial = jnp.clip(x - jnp.linalg.solve(system, slope * free), lower, upper)
            trial_value = fun(trial, *args)
            better = trial_value < value
            return (
                jnp.where(better, trial, x),
                jnp.where(better, trial_value, value),
                jnp.where(better, damping / 5, damping * 5),
            )

        return jax.lax.fori_loop(0, steps, step, (start, fun(start, *args), 0.01))[0]

    return solve


# Toys of a search for a signal

_BINS = (np.arange(20) + 0.5) / 20
SIGNAL = 12 * np.exp(-((_BINS - 0.6) ** 2) / 0.01)
BACKGROUND = 200 * np.exp(-2.5 * _BINS)
SHAPES = 0.05 * np.cos(np.pi * np.outer(_BINS, np.arange(8)))


def toy_nll(p: Any, counts: Any, measured: Any, xp: Any = jnp) -> Any:
    """p[0] is the signal's strength; the rest shape the background, and have been `measured`."""
    expected = p[0] * SIGNAL + BACKGROUND * xp.exp(SHAPES @ p[1:])
    return xp.sum(expected - counts * xp.log(expected)) + xp.sum((p[1:] - measured) ** 2) / 2


def toys(n_fits: int = 2_000, seed: int = 0) -> Job:
    """The data have no signal, so half of the fits end on the bound."""
    rng = np.random.default_rng(seed)
    args = rng.poisson(BACKGROUND, (n_fits, 20)).astype(float), rng.normal(size=(n_fits, 8))
    start = np.tile([1.0] + [0.0] * 8, (n_fits, 1))
    bounds = [(0.0, np.inf)] + [(-np.inf, np.inf)] * 8
    search = _levenberg_marquardt(toy_nll, None, bounds, 12)
    return Job("toys", toy_nll, None, start, args, (0, 0), bounds, search)


# A map of relaxation times

ECHO_TIMES = np.arange(10.0, 121.0, 10.0)
_T2_NOISE = 20.0


def t2_residuals(p: Any, signal: Any, xp: Any = jnp) -> Any:
    return (p[0] * xp.exp(-ECHO_TIMES / p[1]) - signal) / _T2_NOISE


def t2_nll(p: Any, signal: Any) -> Any:
    return jnp.sum(t2_residuals(p, signal) ** 2) / 2


def t2_map(n_fits: int = 20_000, seed: int = 0) -> Job:
    """Magnitudes: a quarter of the voxels are background, 8% fluid, 2% zeros and 1% NaN."""
    rng = np.random.default_rng(seed)
    kinds = ["tissue", "fluid", "background", "zeros", "nan"]
    kind = rng.choice(kinds, n_fits, p=[0.64, 0.08, 0.25, 0.02, 0.01])
    amplitude = np.where(kind == "background", 0, rng.uniform(600, 1200, n_fits))
    time = rng.uniform(40, np.where(kind == "fluid", 2000, 120))
    real, imaginary = rng.normal(0, _T2_NOISE, (2, n_fits, len(ECHO_TIMES)))
    signal = np.hypot(amplitude[:, None] * np.exp(-ECHO_TIMES / time[:, None]) + real, imaginary)
    signal[kind == "zeros"], signal[kind == "nan"] = 0, np.nan
    start = np.column_stack([np.nan_to_num(signal[:, 0]), np.full(n_fits, 80.0)])
    bounds = [(0.0, np.inf), (1.0, 3000.0)]
    search = _levenberg_marquardt(t2_nll, t2_residuals, bounds, 30)
    return Job("T2 map", t2_nll, t2_residuals, start, (signal,), (0,), bounds, search)


# Diffusion and perfusion: intravoxel incoherent motion

B_VALUES = np.array([0.0, 10, 20, 30, 50, 80, 120, 200, 300, 400, 600, 800])
_IVIM_NOISE = 1 / 40


def _ivim_signal(p: Any, xp: Any) -> Any:
    scale, fraction, fast, slow = p
    return scale * (fraction * xp.exp(-B_VALUES * fast) + (1 - fraction) * xp.exp(-B_VALUES * slow))


def ivim_residuals(p: Any, signal: Any, xp: Any = jnp) -> Any:
    return (_ivim_signal(p, xp) - signal) / _IVIM_NOISE


def ivim_nll(p: Any, signal: Any) -> Any:
    return jnp.sum(ivim_residuals(p, signal) ** 2) / 2


def ivim(n_fits: int = 20_000, seed: int = 0) -> Job:
    """The fast rate is poorly determined, and often ends on one of its bounds."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([1, 0.03, 0.01, 0.0007], [1, 0.3, 0.06, 0.0013], (n_fits, 4))
    signal = rng.normal(_ivim_signal(truth.T[:, :, None], np), _IVIM_NOISE)
    start = np.tile([1.0, 0.1, 0.02, 0.001], (n_fits, 1))
    bounds = [(-np.inf, np.inf), (0.0, 0.7), (0.005, 0.2), (0.0, 0.004)]
    search = _levenberg_marquardt(ivim_nll, ivim_residuals, bounds, 50)
    return Job("IVIM", ivim_nll, ivim_residuals, start, (signal,), (0,), bounds, search)


# Differential expression


def gene_nll(p: Any, counts: Any, treated: Any, offset: Any) -> Any:
    """Negative binomial counts: an intercept, the treatment's effect and the log dispersion."""
    log_mean, size = p[0] + p[1] * treated + offset, jnp.exp(-p[2])
    ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
    odds = log_mean + p[2]
    return -jnp.sum(ways + counts * odds - (counts + size) * jnp.logaddexp(0, odds))


def _gene_job(title: str, counts: np.ndarray, treated: np.ndarray, totals: np.ndarray) -> Job:
    start = np.tile([0.0, 0.0, -2.0], (len(counts), 1))
    start[:, 0] = np.log(counts.mean(axis=1) + 0.1)
    args = counts.astype(float), treated.astype(float), np.log(totals / totals.mean())
    bounds = [(-np.inf, np.inf), (-np.inf, np.inf), (-10.0, np.inf)]
    search = _levenberg_marquardt(gene_nll, None, bounds, 30)
    return Job(title, gene_nll, None, start, args, (0, None, None), bounds, search)


def genes(n_fits: int | None = 10_000, seed: int = 0) -> Job | None:
    """A random sample of the airway genes, or all 64,102 for None. Without the data it is None."""
    folder = DATA / "airway"
    if not folder.is_dir():
        return None
    rows = {"delimiter": ",", "skiprows": 1}
    counts = np.loadtxt(folder / "counts.csv", usecols=range(1, 9), **rows)
    treated = np.loadtxt(folder / "samples.csv", str, usecols=1, **rows) == "treated"
    sample = counts if n_fits is None else np.random.default_rng(seed).permutation(counts)[:n_fits]
    return _gene_job("airway genes", sample, treated, counts.sum(axis=0))


def simulated_genes(n_fits: int = 10_000, seed: int = 0) -> Job:
    """A stand-in for the airway genes: about half have no reads, and a quarter only a few."""
    rng = np.random.default_rng(seed)
    treated, totals = np.arange(8) % 2, np.array([21, 19, 25, 15, 24, 31, 19, 21])
    expressed = rng.random(n_fits) < 0.25
    level = np.where(expressed, rng.normal(6, 1.6, n_fits), rng.normal(-3.6, 3.2, n_fits))
    effect = rng.normal(0, 0.4, (n_fits, 1))
    mean = np.exp(level[:, None] + effect * treated) * totals / totals.mean()
    size = np.exp(rng.normal(3.3, 1.2, (n_fits, 1)))
    counts = rng.negative_binomial(size, size / (size + mean))
    return _gene_job("simulated genes", counts, treated, totals)


# An oral dose with saturable elimination

_SAMPLING_TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16])
_TYPICAL = np.log([1.2, 1.5, 3.0])  # the rate of absorption, the most eliminated, and where half is
_DOSE = 10.0
_ODE_NOISE = 0.1


def _flow(time: Any, state: Any, rates: Any) -> Any:
    absorbed, level = rates[0] * state[0], state[1]
    return jnp.stack([-absorbed, absorbed - rates[1] * level / (rates[2] + level)])


def ode_residuals(p: Any, levels: Any, forward: bool = False) -> Any:
    """With diffrax's default adjoint, JAX can differentiate this only in reverse mode."""
    import diffrax

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_flow),
        diffrax.Tsit5(),
        0.0,
        _SAMPLING_TIMES[-1],
        0.1,
        jnp.array([_DOSE, 0.0]),
        jnp.exp(p),
        saveat=diffrax.SaveAt(ts=_SAMPLING_TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(),
        throw=False,
    )
    return (solution.ys[:, 1] - levels) / _ODE_NOISE


def ode_nll(p: Any, levels: Any, forward: bool = False) -> Any:
    return jnp.sum(ode_residuals(p, levels, forward) ** 2) / 2


def _optimistix(start: Any, levels: Any) -> Any:
    import optimistix

    method = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    residuals = partial(ode_residuals, forward=True)
    return optimistix.least_squares(residuals, method, start, levels, throw=False).value


def _forward_hessian(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Forward mode throughout is the fastest for three parameters."""
    return jax.jacfwd(jax.jacfwd(partial(fun, forward=True)))


@cache
def _true_levels() -> Callable[..., Any]:
    return jax.jit(jax.vmap(lambda p: _ODE_NOISE * ode_residuals(p, 0.0, forward=True)))


def ode(n_fits: int = 300, seed: int = 0) -> Job:
    """The function has the noise of an adaptive solver. The parameters are logarithms."""
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        levels = np.asarray(_true_levels()(rng.normal(_TYPICAL, 0.2, (n_fits, 3))))
    args, start = (rng.normal(levels, _ODE_NOISE),), np.tile(_TYPICAL, (n_fits, 1))
    return Job(
        "ODE", ode_nll, ode_residuals, start, args, (0,), None, _optimistix, _forward_hessian
    )


JOBS = {"toys": toys, "t2_map": t2_map, "ivim": ivim, "genes": genes, "ode": ode}
