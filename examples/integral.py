"""A likelihood that contains an integral, done by SciPy: the paper's motivating case.

Counts are Poisson with a log-normal rate, and the rate is integrated out by quadrature. JAX can
neither trace nor differentiate this function, and jaxcov needs it to do neither.
"""

import math

import numpy as np
from scipy import integrate

import jaxcov


def probability(count: int, mean: float, spread: float) -> float:
    def integrand(z: float) -> float:
        log_rate = mean + spread * z
        return math.exp(count * log_rate - math.exp(log_rate) - math.lgamma(count + 1) - z * z / 2)

    return integrate.quad(integrand, -9, 9, epsabs=0, epsrel=1e-9)[0] / math.sqrt(2 * math.pi)


def nll(params: dict[str, float], counts: np.ndarray, frequencies: np.ndarray) -> float:
    spread = math.exp(params["log_spread"])
    logs = [math.log(probability(count, params["mean"], spread)) for count in counts]
    return -frequencies @ logs


def expected_count(params: dict[str, float]) -> float:
    return math.exp(params["mean"] + math.exp(2 * params["log_spread"]) / 2)


def simulate(seed: int = 0, size: int = 400) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return np.unique(rng.poisson(np.exp(rng.normal(1, 0.6, size))), return_counts=True)


def main() -> None:
    data = simulate()
    result = jaxcov.fit(nll, {"mean": 0.0, "log_spread": 0.0}, args=data)
    print(result, end="\n\n")
    print(result.propagate(expected_count, names=["expected count"]), end="\n\n")
    print(jaxcov.profile(nll, result.unflatten(result.params), args=data))


if __name__ == "__main__":
    main()
