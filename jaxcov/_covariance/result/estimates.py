"""Results that are estimates with a covariance."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import Result, frozen, warn_if_not_ok
from jaxcov._covariance.result.spread import Spread, correlation
from jaxcov._linalg.arrays import Array
from jaxcov._problem.layout import Layout
from jaxcov._problem.options import probability, whole_number
from jaxcov._problem.selection import positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxcov._inference.results import Test


class Interval(NamedTuple):
    lower: Array
    upper: Array


def normal_half_width(level: float) -> float:
    """The half-width, in standard errors, of a central normal interval."""
    return -NormalDist().inv_cdf((1 - level) / 2)  # SciPy's would slow `import jaxcov`


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Result):
    """Estimates with a covariance: weighted draws if there are any, and otherwise a Gaussian."""

    names: tuple[str, ...]
    df_resid: Any = np.inf
    _layout: Layout
    _spread: Spread

    @property
    def _centre(self) -> Array:
        raise NotImplementedError

    def _weighted_draws(self) -> tuple[Array, Array] | None:
        return None

    @cached_property
    def cov(self) -> Array:
        """The covariance matrix. A sparse result builds it only if it fits in `max_memory`."""
        return frozen(self._spread.cov)

    @cached_property
    def stderr(self) -> Array:
        """The standard errors: `inf` along a flat direction, and `nan` where there is none."""
        spread = self._spread
        return frozen(np.sqrt(np.where(spread.limit == 0, spread.variances, spread.limit)))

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
        """Compute central intervals: quantiles if there are draws, and otherwise Gaussian ones.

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
            tail = (1 - level) / 2
            return Interval(
                *np.quantile(
                    draws, [tail, 1 - tail], axis=0, weights=weights, method="inverted_cdf"
                )
            )
        half = normal_half_width(level) * self.stderr
        return Interval(self._centre - half, self._centre + half)

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Draw parameter vectors: from the weighted draws if there are any, or from a Gaussian.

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
        return np.where(self._spread.limit == 0, self._gaussian(size, generator), np.nan)

    def _gaussian(self, size: int, generator: np.random.Generator) -> Array:
        return self._centre + self._spread.draws(size, generator)

    def propagate(
        self,
        g: Callable[..., Any],
        args: tuple[Any, ...] = (),
        *,
        method: Literal["delta", "simulation"] | None = None,
        draws: int = 20_000,
        seed: int | None = 0,
        names: Iterable[Any] | None = None,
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

        Returns:
            A `Derived`. It is not `ok` if the delta method fails because `g` is far from
            linear, or if `g` depends on a parameter whose error is in doubt.

        Raises:
            TypeError: If `g` is not callable, or does not return numbers.
            ValueError: If `g` is not finite at the estimate.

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

        return warn_if_not_ok(propagate(self, g, args, method, draws, seed, names))

    def select(self, which: Any) -> "Derived":
        """Take some of the parameters, with their covariance.

        This is how to get a block of a sparse result's matrix. It is also how to report the
        parameters that are sound when others are not, since only their diagnostics are kept.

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
            value: Its value under the hypothesis: one number, or one for each restriction.

        Returns:
            A `Test`.

        Raises:
            ValueError: If the shapes disagree, or the restrictions contradict each other.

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
        from jaxcov._presentation.plots.estimates import plot_estimates

        return plot_estimates(self, kind, which, probability(level, "level"), sort, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Derived(Estimates):
    """Quantities derived from the parameters, as `propagate` and `select` give them.

    Attributes:
        value: By the delta method, the quantities at the estimate; by simulation, their mean.
        names: The label of each quantity.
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


def select_parameters(source: Estimates, which: Any) -> Derived:
    """Take the chosen rows of the spread, and the diagnostics that concern them."""
    chosen = np.array(positions(which, source.names, "which"), dtype=int)
    if not chosen.size:
        raise ValueError("which is empty: name at least one parameter")
    names = tuple(source.names[i] for i in chosen)
    draws, weights = (getattr(source, name, None) for name in ("draws", "weights"))
    # A fault in the draws is a fault of every parameter. Other findings name those they concern.
    sampled = hasattr(source, "mean") or draws is not None
    wanted = set(names)
    return Derived(
        value=source._centre[chosen],
        method="simulation" if sampled else "delta",
        draws=None if draws is None else draws[:, chosen],
        weights=weights,
        names=names,
        diagnostics=tuple(
            d
            for d in source.diagnostics
            if sampled or not d.parameters or not wanted.isdisjoint(d.parameters)
        ),
        _layout=Layout.vector(len(names)),
        _spread=source._spread.rows(chosen),
    )
