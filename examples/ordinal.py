"""The proportional-odds model of Baker's paper, on 768 simulated cases or on a CSV file.

With z = beta . x, the outcome is in group 1 with probability logistic(z + gamma1), and in group
1 or 2 with probability logistic(z + gamma1 + gamma2). The parameters are gamma1, log(gamma2), beta.
"""

import argparse
import sys
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from csv_input import UnusableFile, numbers, read_table

import jaxcov


class Cases(NamedTuple):
    covariates: np.ndarray
    group: np.ndarray  # 0, 1 or 2


def nll(params: Any, cases: Cases, xp: Any = jnp) -> Any:
    """Minus the log-likelihood, in JAX or, with `xp=np`, in NumPy."""
    first = cases.covariates @ params[2:] + params[0]
    gap = xp.exp(params[1])
    # The middle group has logistic(b) - logistic(a) = logistic(b) logistic(-a) (1 - exp(a - b)).
    below = xp.logaddexp(0, -(first + gap * (cases.group == 1))) * (cases.group < 2)
    above = xp.logaddexp(0, first + gap * (cases.group == 2)) * (cases.group > 0)
    return xp.sum(below + above) - xp.sum(cases.group == 1) * xp.log(-xp.expm1(-gap))


def numpy_nll(params: np.ndarray, cases: Cases) -> float:
    return nll(params, cases, np)


def simulate(seed: int = 0, size: int = 768) -> tuple[Cases, list[str]]:
    """Thirteen covariates on the scales of the paper's burns data, with effects near its own."""
    rng = np.random.default_rng(seed)
    age, site, cause = rng.gamma(2, 12, size), rng.integers(0, 4, size), rng.integers(0, 8, size)
    effects = {
        "extremity": (site == 1, 0.9),
        "torso": (site == 2, 0.6),
        "face": (site == 3, 1.9),
        "gender": (rng.random(size) < 0.4, -0.6),
        "skin colour": (rng.random(size) < 0.1, 0.5),
        "age": (age, -0.007),
        "(age - 35)^2": ((age - 35) ** 2, -0.00055),
        "% burnt": (rng.gamma(1.2, 7, size), -0.012),
        "flame": (cause == 1, -0.4),
        "chemical": (cause == 2, -0.8),
        "flash": (cause == 3, -0.3),
        "electrical": (cause == 4, -3.3),
        "contact": (cause == 5, -1.4),
    }
    columns, beta = zip(*effects.values())
    covariates = np.column_stack(columns)
    latent = rng.logistic(size=size) - covariates @ beta
    return Cases(covariates, np.digitize(latent, [1.1, 2.1])), list(effects)


def read_cases(path: str) -> tuple[Cases, list[str]]:
    """The cases in a CSV file, and the covariates' names."""
    table = read_table(path, ("y",))
    levels, group = np.unique(numbers(table, "y"), return_inverse=True)
    if len(levels) != 3:
        raise UnusableFile(f"y must take three ordered values, but takes {len(levels)}")
    names = [name for name in table.columns if name != "y"]
    if not names:
        raise UnusableFile("it has no covariate beside y")
    return Cases(np.column_stack([numbers(table, name) for name in names]), group), names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", nargs="?", help="cases, with an outcome y and numeric covariates")
    path = parser.parse_args().csv
    try:
        cases, covariates = simulate() if path is None else read_cases(path)
    except UnusableFile as error:
        sys.exit(f"Cannot use {path}: {error}")
    names = ["gamma1", "log(gamma2)", *covariates]
    print(f"{len(cases.group):,} cases, {len(names)} parameters\n")

    result = jaxcov.fit(nll, np.zeros(len(names)), args=(cases,), names=names)
    print(result, end="\n\n")
    if result.ok:
        print(jaxcov.posterior(nll, result.params, args=(cases,), names=names, covariance=result))


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot encode
    main()
