"""The public function `likelihood_ratio`."""

from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._inference import hypotheses
from jaxcov._inference.results import Test


def likelihood_ratio(full: Covariance, restricted: Covariance) -> Test:
    """Test a model against a wider one that contains it, by the fall in the deviance.

    The degrees of freedom are the difference in free parameters, after `fixed` and equality
    constraints. Both fits must be to the same data, and keep the same constants in the function.

    Args:
        full: The fit of the wider model.
        restricted: The fit under the hypothesis.
    """
    return warn_if_not_ok(hypotheses.likelihood_ratio(full, restricted))
