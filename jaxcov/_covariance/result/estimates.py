"""Results that are estimates with a covariance."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import (
    Diagnostic,
    Diagnostics,
    NamedResult,
    Verdicts,
    frozen,
    warn_if_not_ok,
)
from jaxcov._covariance.result.factor import CovarianceFactor, correlation
from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import probability, read_which, whole_number
from jaxcov._problem.trees import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxcov._inference.results import Test


class Interval(NamedTuple):
    lower: Array
    upper: Array


def half_width(level: float, df: Any = np.inf) -> Any:
    """The half-width, in standard errors, of a central interval of Student's t.

    `df` is a number or an array. Where it is infinite the interval is Gaussian.
    """
    gaussian = -NormalDist().inv_cdf((1 - level) / 2)
    if np.isinf(df).all():
        return gaussian
    from scipy.special import stdtrit  # only here, since it would slow `import jaxcov`

    distinct, kind = np.unique(df, return_inverse=True)  # a batch has few, and each is slow
    return np.where(np.isinf(distinct), gaussian, -stdtrit(distinct, (1 - level) / 2))[kind]


def joint_radius(level: float, df: float = np.inf) -> float:
    """The radius, in standard errors, of a joint region of two parameters: sqrt(2 F(2, df))."""
    square = -2 * np.log1p(-level)
    return float(np.sqrt(square if np.isinf(df) else df * np.expm1(square / df)))


def student_stretch(df: Any, size: int, generator: np.random.Generator) -> Array:
    """Factors (..., size, 1) that turn Gaussian vectors into multivariate t's, for each `df`.

    They come from a stream of their own, and each fit gets those that it would get alone.
    """
    seed = generator.spawn(1)[0].integers(2**63)
    distinct, kind = np.unique(df, return_inverse=True)
    factors = np.ones((len(distinct), size, 1))
    for own, degrees in zip(factors, distinct):
        if 0 < degrees < np.inf:
            own[:, 0] = np.sqrt(degrees / np.random.default_rng(seed).chisquare(degrees, size))
    return np.asarray(factors[kind])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(NamedResult):
    """Estimates with a covariance: weighted draws if there are any, and otherwise a Gaussian.

    If the covariance rests on an estimated variance, the Gaussian becomes Student's t on
    `df_resid` degrees of freedom, of which `cov` is the scale.
    """

    df_resid: Any = np.inf
    _layout: Layout
    _factored: CovarianceFactor

    @property
    def _centre(self) -> Array:
        raise NotImplementedError

    @property
    def _is_sampled(self) -> bool:
        return self._weighted_draws() is not None

    def _weighted_draws(self) -> tuple[Array, Array] | None:
        return None

    def _concerns(self, diagnostic: Diagnostic, fit: int) -> Array:
        """A mask of the estimates that one of a fit's diagnostics bears on."""
        named = self._named_by(diagnostic)
        return named if named.any() else ~named

    def _rewrite(
        self, rule: Callable[[Diagnostics, int], Iterable[Diagnostic]], *facts: Array
    ) -> Verdicts:
        """As `Verdicts.rewrite`, for a rule that may also ask `_concerns`."""
        fill_value = self._by_fit(self._factored.fill_value)
        return self._verdicts.rewrite(rule, np.isinf(fill_value), np.isnan(fill_value), *facts)

    @cached_property
    def cov(self) -> Array:
        """The covariance matrix. A sparse result builds it only if it fits in `max_memory`."""
        return frozen(self._factored.cov)

    @cached_property
    def stderr(self) -> Array:
        """The standard errors: `inf` along a flat direction, and `nan` where there is none."""
        factored = self._factored
        variances = np.where(factored.has_variance, factored.variances, factored.fill_value)
        return frozen(np.sqrt(variances))

    @cached_property
    def corr(self) -> Array:
        """The correlation matrix."""
        return frozen(correlation(self.cov))

    def unflatten(self, vector: Any) -> Any:
        """Put a flat vector into the structure of the parameters.

        Args:
            vector: Values in the order of `names`, such as `stderr`. Leading axes, as from
                `sample`, lead in every leaf.

        Returns:
            The values, in the structure that the parameters were given in.

        Raises:
            ValueError: If the last axis does not have one value for each parameter.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> round(float(result.unflatten(result.stderr)["b"]), 6)
            2.0
        """
        flat = np.array(vector)
        if flat.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"vector has shape {flat.shape}, but there are {len(self.names)} parameters"
            )
        return self._layout.unflatten(flat)

    def interval(self, level: float = 0.95) -> Interval:
        """Compute central intervals: quantiles if there are draws, and otherwise symmetric ones.

        Those are Student's if `df_resid` is finite, and otherwise Gaussian.

        Args:
            level: The coverage of each interval.

        Returns:
            A named tuple of two arrays, `lower` and `upper`.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> result.interval(0.95).upper.round(2)
            array([2.96, 5.92])
        """
        level = probability(level, "level")
        if (weighted := self._weighted_draws()) is not None:
            draws, weights = weighted
            tails = [(1 - level) / 2, 1 - (1 - level) / 2]
            if self._is_batch:
                weights = np.broadcast_to(weights[..., None], draws.shape)
            return Interval(*np.quantile(draws, tails, -2, weights=weights, method="inverted_cdf"))
        half = np.expand_dims(half_width(level, self.df_resid), -1) * self.stderr
        return Interval(self._centre - half, self._centre + half)

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Draw parameter vectors: from the weighted draws if there are any, or from a Gaussian.

        If `df_resid` is finite they are from a multivariate t, so that their quantiles are those
        of `interval`.

        Args:
            size: How many to draw.
            seed: The same seed gives the same draws. None gives new ones each time.

        Returns:
            Equally weighted draws, one to a row. A parameter that has no variance is NaN.

        Raises:
            ValueError: If `size` is below one, or the draws would not fit in `max_memory`.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> result.sample(500).shape
            (500, 2)
        """
        size, generator = whole_number(size, "size", 1), np.random.default_rng(seed)
        if (weighted := self._weighted_draws()) is not None:
            draws, weights = weighted
            return draws[generator.choice(len(draws), size, p=weights)]
        moves = self._factored.draws(size, generator)
        moves *= student_stretch(self.df_resid, size, generator)
        return np.where(self._factored.has_variance, self._centre + moves, np.nan)

    def propagate(
        self,
        g: Callable[..., Any],
        args: tuple[Any, ...] = (),
        *,
        method: Literal["delta", "simulation"] | None = None,
        draws: int = 20_000,
        seed: int | None = 0,
        names: Iterable[Any] | None = None,
        in_axes: Any = None,
    ) -> "Derived":
        """Compute the value and covariance of a function of the parameters.

        Args:
            g: `g(params, *args)` returns a number, an array or a pytree of them.
            args: Further arguments of `g`.
            method: `"delta"` takes `g` as linear, and `"simulation"` evaluates it at random
                draws. The default is simulation for a result that has draws, and otherwise
                the delta method.
            draws: How many Gaussian vectors to simulate with, if the result has no draws.
            seed: The seed of those vectors.
            names: A label for each value of `g`. By default labels come from its structure.
            in_axes: In a batch, the axis of fits in each of `args`, as in `fit_batch`. By
                default all fits share them.

        Returns:
            A `Derived`, with a leading axis of fits for a batch. It is not `ok` if the delta
            method fails because `g` is far from linear, if the draws of `g` have no variance, or
            if `g` depends on a parameter whose error is in doubt.

        Raises:
            TypeError: If `g` is not callable, or does not return numbers.
            ValueError: If `g` is not finite at the estimate. In a batch, that fit is flagged.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> product = result.propagate(lambda p: p["a"] * p["b"])
            >>> product.value, product.stderr.round(4)
            (array([2.]), array([2.8284]))
        """
        from jaxcov._inference.propagation import propagate

        return warn_if_not_ok(propagate(self, g, args, method, draws, seed, names, in_axes))

    def select(self, which: Any) -> "Derived":
        """Take some of the parameters, with their covariance.

        This is how to get a block of a sparse result's matrix. It is also how to report the
        parameters that are sound when others are not, since only the diagnostics that bear on
        them are kept.

        Args:
            which: Indices, names or a boolean mask.

        Returns:
            A `Derived` for those parameters.

        Raises:
            ValueError: If `which` is empty, or has an unknown name.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> result.select("b").cov.round(6)
            array([[4.]])
        """
        return warn_if_not_ok(select_parameters(self, which))

    def wald_test(self, which_or_g: Any, value: Any = 0) -> "Test":
        """Test that some functions of the parameters equal given values.

        Restrictions that repeat others are counted once. The test is robust if the result is.

        Args:
            which_or_g: What to test: indices or names of parameters; a two-dimensional matrix
                R with a column for each parameter, for `R @ params`; or a function `g(params)`.
            value: Its value under the hypothesis: one number, or one for each restriction. In
                a batch it may have a leading axis of fits.

        Returns:
            A `Test`, with a leading axis of fits for a batch. It is an F test if `df_resid` is
            finite, and otherwise a chi-square test.

        Raises:
            ValueError: If the shapes disagree, the restrictions contradict each other, or a list
                of indices looks like the weights of a contrast.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> test = result.wald_test([[1, -1]])
            >>> round(test.statistic, 6), test.df
            (0.2, 1)
        """
        from jaxcov._inference.hypotheses import wald_test

        return warn_if_not_ok(wald_test(self, which_or_g, value))

    def plot(
        self,
        kind: Literal["intervals", "correlation", "ellipses", "steps", "posterior"] | None = None,
        *,
        which: Any = None,
        level: float = 0.95,
        sort: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the result.

        Args:
            kind: `"intervals"` shows the estimates with their intervals, `"correlation"` the
                correlation map, and `"ellipses"` the joint regions of pairs. For a `Covariance`,
                `"steps"` shows error against step size. For a `Posterior`, `"posterior"` shows
                the marginals beside the Gaussian at the mode, and is the default. Otherwise the
                default is `"intervals"`, which names up to 540 rows, or 40 in a given `ax`.
            which: The parameters to draw, as indices, names or a mask.
            level: The coverage of intervals and ellipses.
            sort: Whether to put the largest estimate first.
            ax: The matplotlib Axes to draw in. By default there is a new figure.

        Returns:
            The matplotlib Figure.

        Raises:
            ImportError: Without matplotlib, which is in the `plot` extra.
            ValueError: If this result has no plot of that `kind`.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> figure = result.plot("ellipses")
            >>> figure.axes[0].get_xlabel()
            'a'
        """
        from jaxcov._presentation.plots import plot_estimates

        return plot_estimates(self, kind, which, probability(level, "level"), sort, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Derived(Estimates):
    """Quantities derived from the parameters, as `propagate` and `select` give them.

    Attributes:
        value: By the delta method, the quantities at the estimate; by simulation, their mean,
            or their median if they have no variance.
        names: The label of each quantity.
        df_resid: The degrees of freedom of Student's t, as in `Covariance`.
        method: `"delta"` or `"simulation"`.
        draws: By simulation, the quantities at each draw, one draw to a row; otherwise None.
        weights: The weights of those draws, which sum to one.
        diagnostics: The numerical findings, the serious ones first.

    Examples:
        >>> import jaxcov, numpy as np
        >>> def nll(p):
        ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
        >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
        >>> result.propagate(lambda p: {"total": p["a"] + p["b"]}).names
        ('total',)
    """

    value: Array
    method: str
    draws: Array | None = None
    weights: Array | None = None

    @property
    def _centre(self) -> Array:
        return self.value

    def _weighted_draws(self) -> tuple[Array, Array] | None:
        return None if self.draws is None or self.weights is None else (self.draws, self.weights)


def readdress(diagnostic: Diagnostic, names: tuple[str, ...], reached: Array) -> Diagnostics:
    """A diagnostic as one of a derived result, naming the quantities that it has `reached`."""
    if not diagnostic.parameters:
        return (diagnostic,)
    who = tuple(names[i] for i in np.flatnonzero(reached))
    return (replace(diagnostic, parameters=who),) if who else ()


def select_parameters(source: Estimates, which: Any) -> Derived:
    """Take the chosen rows of the factor, and the diagnostics that bear on them."""
    chosen = np.array(read_which(which, source.names))
    names = tuple(source.names[i] for i in chosen)
    draws, weights = (getattr(source, name, None) for name in ("draws", "weights"))

    def narrow(diagnostics: Diagnostics, fit: int) -> Iterable[Diagnostic]:
        for diagnostic in diagnostics:
            yield from readdress(diagnostic, names, source._concerns(diagnostic, fit)[chosen])

    return source._derive(
        Derived,
        source._rewrite(narrow),
        value=source._centre[..., chosen],
        method="simulation" if source._is_sampled else "delta",
        draws=None if draws is None else draws[..., chosen],
        weights=weights,
        names=names,
        df_resid=source.df_resid,
        _layout=Layout.vector(len(names)),
        _factored=source._factored.rows(chosen),
    )
