"""A sparse matrix with a narrow border, restricted to a few linear equalities, for a few solves.

The quadratic form is y'My + 2 y'Cz + z'Ez, where M (n, n) has a factor and z has m entries. The k
equalities are A y + G z = 0. Substituting y = w - M^-1 C z separates the form into

    w'Mw + z'Sz,  with the Schur complement S = E - C' M^-1 C.

Write w = r + V a, where V spans M^-1 A' and V'MV = I, and r is M-orthogonal to V. Then A r = 0, so
r is free and has the covariance M^-1 - V V', as in kriging. What is left is the small form
a'a + z'Sz, on the null space of the equalities in (a, z).
"""

from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._linalg.low_rank import Factor

_PASSES = 2  # of orthonormalisation; the second removes the rounding that a soft mode leaves


class Border(NamedTuple):
    """C (n, m), E (m, m), A (k, n) and G (k, m). Only the `inner` (n,) of the y take part."""

    cross: Array
    corner: Array
    inner_rows: Array
    border_rows: Array
    inner: Array


class BorderModes(NamedTuple):
    """The feasible directions that are left once r is taken out. The form is diagonal in them.

    Attributes:
        vectors: V, (n, k).
        dual: M V.
        curvatures: The form's value along each direction, (m,), which may be of either sign.
        inner: The y of each direction, (n, m).
        border: Its z, (m, m).
    """

    vectors: Array
    dual: Array
    curvatures: Array
    inner: Array
    border: Array


def find_border_modes(factor: Factor, border: Border) -> BorderModes | None:
    """`factor` is that of M. Returns None if M is so near to singular that the solves fail."""
    from scipy.linalg import block_diag

    inner = border.inner
    cross, rows = border.cross * inner[:, None], border.inner_rows * inner
    dual = np.zeros((len(inner), min(len(rows), int(inner.sum()))))
    dual[inner] = np.linalg.qr(rows[:, inner].T)[0]
    for _ in range(_PASSES):
        vectors = factor.solve(dual)
        squares, rotation = np.linalg.eigh(dual.T @ vectors)
        if not (squares > 0).all():
            return None
        vectors, dual = (each @ rotation / np.sqrt(squares) for each in (vectors, dual))

    responses = factor.solve(cross)
    equalities = np.hstack([rows @ vectors, border.border_rows - rows @ responses])
    feasible = np.linalg.qr(equalities.T, mode="complete")[0][:, len(rows) :]
    form = block_diag(np.eye(dual.shape[1]), border.corner - cross.T @ responses)
    curvatures, rotation = np.linalg.eigh(feasible.T @ form @ feasible)
    along_vectors, own = np.split(feasible @ rotation, [dual.shape[1]])
    return BorderModes(vectors, dual, curvatures, vectors @ along_vectors - responses @ own, own)
