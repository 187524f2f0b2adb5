"""What a peer's fit amounts to, and the checks that we have understood it.

A peer is another library. Its fit is read from its structure, and then proved: the function must
give the value that the peer reports, and must be the one that the peer's estimates minimise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array, irregular
from jaxcov._problem.chart import Chart
from jaxcov._problem.trees import Layout

_VALUE_RTOL = 1e-9  # what another order of summing, or a solver inside the function, can change
_RELATIVE_STEP = 1e-4  # of each estimate: enough for a missing part of the function to show
_SCORE_DIRECTIONS = 3  # one could be nearly orthogonal to a difference of gradients, by chance
_SCORE_STEP = 0.01  # standard errors: the central difference is then good to about 1e-5
_MAX_SCORE_GAP = 0.01  # per standard error, and so about the estimates' shift in standard errors


@dataclass(frozen=True)
class Regression(ABC):
    """A model of the mean, whose function holds its scale constant where its likelihood does not.

    Calling it gives the terms `deviances / (2 scale) + shift`. The shift makes their sum the value
    that the peer reports.

    Attributes:
        design: The matrix (n_rows, n_params).
        degrees: The residual degrees of freedom.
        estimator: The sum that was divided by them to give the scale, "pearson" or "deviance"; or
            None if the scale is known.
        restrictions: The matrix of the peer's own equalities, if any, which `degrees` allows for.
    """

    design: Array
    scale: float
    degrees: float
    estimator: str | None = None
    restrictions: Array | None = None
    shift: float = 0.0

    @abstractmethod
    def deviances(self, params: Array) -> Array:
        """The weighted deviance of each row, at a scale of one."""

    @abstractmethod
    def loglike(self, params: Array, scale: float | None) -> float:
        """The log-likelihood at this scale, or with None at the best one."""

    def dispersion(self, params: Array) -> float:
        """The sum that `estimator` names. For least squares the two are the same."""
        return float(self.deviances(params).sum())

    def __call__(self, params: Array) -> Array:
        return self.deviances(params) / (2 * self.scale) + self.shift

    @np.errstate(all="ignore")
    def deviance(self, params: Array) -> float:
        """Minus twice the log-likelihood, at the best scale unless the user gave one."""
        return -2 * self.loglike(params, None if self.estimator else self.scale)

    @np.errstate(all="ignore")
    def ratio(self, params: Array, chart: Chart) -> float:
        """The scale as the peer would estimate it from a fit in this chart, over the held one."""
        if self.estimator is None:
            return 1.0
        return self.dispersion(params) / self.residual_degrees(chart) / self.scale

    def residual_degrees(self, chart: Chart) -> float:
        """They gain the fall in the design's rank. Holding an aliased parameter gains nothing."""
        design, rank = self.design, np.linalg.matrix_rank
        own = design[:0] if self.restrictions is None else self.restrictions
        if len(chart.free) == design.shape[1] - len(own):
            return float(self.degrees)
        allowed = np.linalg.qr(own.T, mode="complete")[0][:, len(own) :]
        gained = rank(design @ allowed) - rank(chart.gradient_to_coordinates(design))
        return float(self.degrees + gained)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What only a result needs to know of a call. All but the first two fields come from a peer.

    Attributes:
        layout: The structure in which the user gave the parameters.
        fit_labels: The row labels of a batch's DataFrame of parameters, as a pandas Index.
        scales: The number of scales that were estimated, but are not among the parameters.
        observations: Their number, if it is known.
        comparable: False if the function is no log-likelihood of the data themselves.
        robust: The kind of the peer's own errors, if they are robust.
        row_labels: The pandas Index of its observations.
        held_scale: For a regression whose function is a deviance over a constant scale.
        given_scale: That scale, if the user gave it.
        no_scores: Why the function cannot serve `sandwich`, if it cannot.
        df_resid: The degrees of freedom of the peer's own t statistics, or infinity if it uses z.
        common: The part of its objective that belongs to no observation, and adds to the terms.
    """

    layout: Layout = Layout(())  # noqa: RUF009
    fit_labels: Any = None
    scales: int = 0
    observations: int | None = None
    comparable: bool = True
    robust: str | None = None
    row_labels: Any = None
    held_scale: Regression | None = None
    given_scale: float | None = None
    no_scores: str | None = None
    df_resid: float = np.inf
    common: Callable[[Array], Any] | None = None

    def student_degrees(self, chart: Chart) -> float:
        """`df_resid` for a fit in this chart, which may hold more parameters than the peer did."""
        if self.held_scale is None or np.isinf(self.df_resid):
            return self.df_resid
        return self.held_scale.residual_degrees(chart)


PLAIN = Provenance()


@dataclass(frozen=True)
class Peer(Provenance):
    """A fit, whose objective is `fun(params)`. With `terms`, that gives its terms.

    `bounds` is (n_params, 2), and `constraints` are SciPy's. `observation_terms` is for a function
    that is no sum: terms with the same minimum, whose scores are the observations'.
    """

    fun: Callable[[Array], Any]
    params: Array
    names: tuple[str, ...] | None = None
    terms: bool = False
    errordef: float = 0.5
    bounds: Array | None = None
    fixed: tuple[int, ...] = ()
    constraints: tuple[Any, ...] = ()
    observation_terms: Callable[[Array], Any] | None = None

    def value_at(self, params: Array) -> float:
        """The objective, from a copy of `params`, which a peer's code may change."""
        return float(np.sum(self.fun(params.copy())))


class Refusal(Exception):
    """Why a fitted object cannot be taken. The user gets it in a `ValueError`."""


def linear_constraint(matrix: Any, low: Any, high: Any) -> Any:
    """SciPy's `LinearConstraint`. Given a dense matrix, it would change the warning filters."""
    from scipy.optimize import LinearConstraint
    from scipy.sparse import csr_array

    return LinearConstraint(csr_array(np.atleast_2d(np.asarray(matrix, dtype=float))), low, high)


def values_agree(ours: Any, theirs: Any) -> bool:
    return bool(abs(ours - theirs) <= _VALUE_RTOL * max(abs(theirs), 1))


def require_value(ours: float, theirs: float) -> None:
    """Refuse a function that does not give the peer's own value at its estimates."""
    if not np.isfinite(theirs):
        raise Refusal("the value that it reports is not finite")
    if not values_agree(ours, theirs):
        raise Refusal(
            f"its function gives {ours:.12g} at its estimates, but it reports {theirs:.12g}. The "
            "data or parameters have changed since the fit, or are transformed"
        )


def parts_add_up(
    parts: Callable[[Array], Any], whole: Callable[[Array], Any], params: Array
) -> bool:
    """Whether `parts` sum to `whole`, at the estimates and beside them."""
    beside = params * (1 - _RELATIVE_STEP)
    try:
        if not values_agree(np.sum(parts(params.copy())), whole(params.copy())):
            return False
        there = whole(beside.copy())
        return bool(np.isnan(there)) or values_agree(np.sum(parts(beside)), there)
    except Exception:  # a model without terms has many ways to say so
        return False


def contradicts_gradient(peer: Peer, gradient: Array, cov: Array | None) -> bool:
    """Whether the function has a slope at the estimates that the peer's own gradient denies.

    The peer's optimiser followed `gradient` (n_params,). If the function is level at the estimates,
    or slopes as `gradient` says, as it does on a bound or short of convergence, then it is the
    function that was minimised. Slopes are taken per standard error, along a few mixtures of the
    principal axes of the peer's `cov`.
    """
    x, centre = peer.params, peer.value_at(peer.params)

    def differences(step: Array) -> tuple[float, float]:
        ahead, behind = peer.value_at(x + step), peer.value_at(x - step)
        return (ahead - behind) / 2, ahead + behind - 2 * centre

    axes = _principal_axes(x, cov)
    for mixture in irregular((_SCORE_DIRECTIONS, len(x))):
        step = _SCORE_STEP * axes @ mixture / np.linalg.norm(mixture)
        first, second = differences(step)
        if not second > 0:  # beyond an edge, or along a direction that is flat
            continue
        if not _SCORE_STEP / 2 < np.sqrt(second) < 2 * _SCORE_STEP:  # `cov` is not the curvature's
            step *= _SCORE_STEP / np.sqrt(second)
            first, second = differences(step)
        allowed = _MAX_SCORE_GAP * (np.sqrt(second) + abs(first))
        if abs(first) > allowed and abs(first - gradient @ step) > allowed:
            return True
    return False


def _principal_axes(params: Array, cov: Array | None) -> Array:
    """A square root of `cov`, or without one a diagonal matrix of the estimates' sizes."""
    if cov is None or cov.shape != (len(params),) * 2 or not np.isfinite(cov).all():
        return np.diag(np.where(params == 0, 1, np.abs(params)) * _SCORE_STEP)
    deviations = np.sqrt(np.abs(np.diag(cov)))
    units = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    return np.asarray(units[:, None] * vectors * np.sqrt(np.abs(values)))


def class_names(value: object) -> set[str]:
    """The names of a value's classes, by which it is known without importing them."""
    return {kind.__name__ for kind in type(value).__mro__}
