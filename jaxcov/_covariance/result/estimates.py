"""Results that are estimates with a covariance."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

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
    _layout: Layout
    _spread: Spread

    @property
    def _centre(self) -> Array:
        raise NotImplementedError

    def _weighted_draws(self) -> tuple[Array, Array] | None:
        return None

    @cached_property
    def cov(self) -> Array:
        """The covariance matrix."""
        return frozen(self._spread.cov)

    @cached_property
    def stderr(self) -> Array:
        """The square roots of its diagonal."""
        spread = self._spread
        return frozen(np.sqrt(np.where(spread.limit == 0, spread.variances, spread.limit)))

    @cached_property
    def corr(self) -> Array:
        """The correlation matrix."""
        return frozen(correlation(self.cov))

    def unflatten(self, vector: Any) -> Any:
        """A flat vector, such as `stderr`, in the structure of the parameters.

        Leading axes, as from `sample`, lead in every leaf.
        """
        flat = np.array(vector)
        if flat.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"vector has shape {flat.shape}, but there are {len(self.names)} parameters"
            )
        return self._layout.unflatten(flat)

    def interval(self, level: float = 0.95) -> Interval:
        """The lower and upper limits of central intervals, from the draws if there are any."""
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
        """Equally weighted random vectors, one to a row. Parameters with no variance are NaN."""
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
        method: str | None = None,
        draws: int = 20_000,
        seed: int | None = 0,
        names: Iterable[Any] | None = None,
    ) -> "Derived":
        """The value and covariance of `g(params, *args)`: a scalar, an array or a pytree.

        `method` is "delta" or "simulation". A `Covariance` uses the delta method unless asked,
        and simulates with `draws` Gaussian vectors. A `Posterior` uses its own weighted draws.
        """
        from jaxcov._inference.propagation import propagate

        return warn_if_not_ok(propagate(self, g, args, method, draws, seed, names))

    def select(self, which: Any) -> "Derived":
        """The chosen parameters with their covariance. `which` picks them by index or name."""
        return warn_if_not_ok(select_parameters(self, which))

    def wald_test(self, which_or_g: Any, value: Any = 0) -> "Test":
        """Test that chosen parameters, `R @ params` or the values of `g(params)` equal `value`.

        `which_or_g` is indices or names, a function, or a two-dimensional restriction matrix `R`
        with a column for each parameter. `value` is one number, or one for each. Restrictions
        that repeat others are counted once.
        """
        from jaxcov._inference.hypotheses import wald_test

        return warn_if_not_ok(wald_test(self, which_or_g, value))

    def plot(
        self,
        kind: str | None = None,
        *,
        which: Any = None,
        level: float = 0.95,
        sort: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the result, and return the matplotlib Figure.

        `kind` is "intervals", "correlation", "ellipses", "steps" or "posterior". `which` picks
        parameters by index or name, `sort` puts the largest estimate first, and `ax` is an Axes to
        draw in.
        """
        from jaxcov._presentation.plots.estimates import plot_estimates

        return plot_estimates(self, kind, which, probability(level, "level"), sort, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Derived(Estimates):
    """Quantities derived from the parameters, with `cov`, `stderr` and `corr`.

    Attributes:
        value: By the delta method, the quantities at the estimate; by simulation, their mean.
        method: "delta" or "simulation".
        draws: By simulation, the quantities at each draw, with their `weights`.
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
