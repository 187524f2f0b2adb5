"""Several modes: finding them, and dividing the posterior among them.

Mode k has a claim c_k(x) = (m_k q_k(x))^power on each point, where q_k approximates its density
and m_k is its mass. Its part of the posterior p is p c_k / sum of c. The parts are sampled one by
one, and their sum is the whole, however the modes overlap.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.special import log_softmax

from jaxcov._covariance.methods.method import Method
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.minimum import minimise
from jaxcov._optimisation.outcome import minimum_result
from jaxcov._posterior.proposal.blocks import Proposal
from jaxcov._posterior.proposal.distributions import LogDensity, Tails
from jaxcov._posterior.proposal.skewed_t import SkewedT
from jaxcov._posterior.proposal.start import Start

_SAME_MODE = 0.5  # deviations; two peaks so near have no valley between them
_FIRST_TAILS = Tails(30.0)  # heavy enough that a narrow mode keeps its own skewed tail
_CLAIM_POWER = 2  # Veach's power heuristic: a mode gets nothing where only its far tail reaches


def find_modes(base: BasePoint, origins: Sequence[Array]) -> tuple[list[Start], list[int]]:
    """The modes reached from these points, and the numbers of the points that reached none."""
    method = Method.of("adaptive", None, None)
    modes: list[Start] = []
    lost = []
    for number, origin in enumerate(origins):
        moved = base.moved_to(origin[None])
        if np.isnan(moved.value[0]):
            raise ValueError(f"fun is not finite at starts[{number - 1}]")
        found = minimise(moved, method)
        if not found.converged:
            lost.append(number)
            continue
        mode = Start.of(found.base, minimum_result(found, method))
        if not any(_are_one_mode(mode, other) for other in modes):
            modes.append(mode)
    return modes, lost


def _are_one_mode(one: Start, other: Start) -> bool:
    apart = one.laplace.centre - other.laplace.centre
    return all(np.linalg.norm(mode.laplace.whiten(apart)) < _SAME_MODE for mode in (one, other))


def divide_by_laplace(density: LogDensity, starts: Sequence[Start]) -> list[LogDensity]:
    """The parts, with each claim from Laplace's approximation at the mode."""
    claims = [
        partial(
            _log_claim,
            SkewedT.of(start.laplace, _FIRST_TAILS),
            start.laplace.log_volume - start.base.value[0],
            1,
        )
        for start in starts
    ]
    return _divide(density, claims)


def divide_by_proposals(
    density: LogDensity, proposals: Sequence[Proposal], log_evidences: Sequence[float]
) -> list[LogDensity]:
    """The parts, with claims from the proposals, so each point goes to one that reaches it."""
    return _divide(
        density, [partial(_log_claim, *own, _CLAIM_POWER) for own in zip(proposals, log_evidences)]
    )


def _log_claim(proposal: Proposal, log_mass: float, power: int, x: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num(
            power * (log_mass + proposal.log_density(x)), nan=-1e300, neginf=-1e300
        )


def _divide(density: LogDensity, claims: Sequence[Callable[[Array], Array]]) -> list[LogDensity]:
    def part(k: int, x: Array) -> Array:
        values = density(x)
        if (inside := np.isfinite(values)).any():
            values[inside] += log_softmax([claim(x[inside]) for claim in claims], axis=0)[k]
        return values

    return [density] if len(claims) == 1 else [partial(part, k) for k in range(len(claims))]
