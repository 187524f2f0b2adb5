"""The public function `likelihood_ratio`."""

from __future__ import annotations

from jaxcov._api.arguments import (
    share_docs,
)
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._inference import hypotheses
from jaxcov._inference.results import Test


@share_docs
def likelihood_ratio(full: Covariance, restricted: Covariance) -> Test:
    """Test a model against a wider one that contains it, by the fall in the deviance.

    Both fits must be to the same data, and keep the same constants in the function. Two batches
    are compared fit by fit.

    Args:
        full: The fit of the wider model.
        restricted: The fit under the hypothesis.

    Returns:
        A `Test`. Its degrees of freedom are the difference in free parameters, after `fixed` and
        equality constraints. It needs only the least values, so it is `ok` for a fit on a bound,
        with a note if the hypothesis itself is on one.

    Raises:
        TypeError: If either is not the result of a fit, or only one is a batch.
        ValueError: If the fits cannot be compared: they are robust, have unequal numbers of
            observations, or `full` has no more free parameters than `restricted`.

    Warns:
        {warns}

    Notes:
        Where `full` has Student's intervals because its variance is estimated, as from
        `least_squares`, the test is F, which is exact for a linear model. Otherwise it is a
        chi-square, which holds in large samples.

    Examples:
        >>> import jaxcov, numpy as np
        >>> y = np.array([0.5, 1.0, 1.0, 1.5])
        >>> def nll(p):
        ...     return np.sum((y - p[0] - p[1] * np.array([1, -1, -1, 1])) ** 2) / 2
        >>> full, restricted = jaxcov.fit(nll, [0, 0]), jaxcov.fit(nll, [0, 0], fixed=0)
        >>> test = jaxcov.likelihood_ratio(full, restricted)
        >>> round(test.statistic, 4), test.df, round(test.p, 4)
        (4.0, 1, 0.0455)
    """
    return warn_if_not_ok(hypotheses.likelihood_ratio(full, restricted))
