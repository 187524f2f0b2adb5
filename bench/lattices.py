"""Square lattices, whose Hessians have factors that fill in more than a panel's or a chain's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

import jaxcov
from bench.machine import isolated, timed
from bench.markdown import TARGETS, cell, prose, table, verdict

_SIDE, _LARGEST_SIDE = 450, 1000


def run(quick: bool, largest: bool = False) -> dict[str, Any]:
    side = 40 if quick else _SIDE
    cases = [(side, False), (side, True)]
    cases += [(_LARGEST_SIDE, False)] if largest else []
    return {"rows": [isolated(_lattice, *case, gb=20) for case in cases]}


def _nll(x: Any) -> Any:
    return (
        jnp.sum(x**2) + jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(jnp.diff(x, axis=1) ** 2)
    ) / 2


def _true_variances(side: int) -> np.ndarray:
    """The Hessian is the identity plus the lattice's Laplacian, whose eigenvectors are cosines."""
    angles = np.pi * np.arange(side) / side
    squares = np.cos(np.outer(np.arange(side) + 0.5, angles)) ** 2
    squares /= squares.sum(axis=0)
    along_one = 2 - 2 * np.cos(angles)
    return (squares @ (1 / (1 + along_one + along_one[:, None])) @ squares.T).ravel()


def _factorisation_seconds(side: int) -> float:
    import qdldl

    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    hessian = sparse.eye_array(side**2) + sparse.kronsum(steps.T @ steps, steps.T @ steps)
    upper = sparse.csc_matrix(sparse.triu(hessian))
    return timed(lambda: qdldl.Solver(upper, upper=True))[0]


def _lattice(side: int, sums_to_zero: bool) -> dict[str, Any]:
    size = side**2
    constraints = LinearConstraint(np.ones(size), 0, 0) if sums_to_zero else None
    seconds, result = timed(
        lambda: jaxcov.covariance(_nll, np.zeros((side, side)), constraints=constraints)
    )
    # The constant vector has unit curvature, so a sum to zero takes 1 / n from each variance.
    truth = np.sqrt(_true_variances(side) - sums_to_zero / size)
    return {
        "side": side,
        "sums_to_zero": sums_to_zero,
        "seconds": seconds,
        "factorisation": _factorisation_seconds(side),
        "n_evals": result.n_evals,
        "error": np.abs(result.stderr / truth - 1).max(),
        "ok": result.ok,
    }


def describe(figures: dict[str, Any]) -> list[str]:
    rows = [row for row in figures["rows"] if "failed" not in row]
    tied = next(row for row in rows if row["sums_to_zero"])
    free = next(row for row in rows if row["side"] == tied["side"] and row is not tied)
    ratio, price = rows[0]["seconds"] / rows[0]["factorisation"], tied["seconds"] / free["seconds"]
    targets = [
        verdict(f"Side {rows[0]['side']}: time over one factorisation's", ratio, 10, "x", False),
        verdict(
            f"Side {tied['side']}: time with a sum to zero over without", price, 1.5, "x", False
        ),
    ]
    head = "Lattice", "Evaluations", "Seconds", "One factorisation", "GB", "Worst error", "`ok`"
    lines = (
        [
            f"{row['side']:,} by {row['side']:,}"
            + (", sum to zero" if row["sums_to_zero"] else ""),
            *(cell(row[key]) for key in ("n_evals", "seconds", "factorisation", "peak_gb")),
            cell(row["error"], ".0e"),
            "yes" if row["ok"] else "no",
        ]
        for row in rows
    )
    return [
        "## Lattices",
        prose("""Half the sum of the squared values and of the squared differences between
            neighbours, written in JAX. The true errors are known in closed form. Times are of a
            first call, compilation included, beside one `qdldl` factorisation of the Hessian."""),
        table(head, lines),
        table(TARGETS, targets),
    ]
