"""Flat and downhill directions, written as combinations of named parameters."""

import numpy as np

from jaxcov._linalg.arrays import Array

_MAX_COMBINATIONS, _MAX_TERMS = 3, 6  # more would not read as a sentence
_MIN_PART = 1e-6  # of the largest term: a smaller one is the error of the direction


def describe_directions(modes: Array, count: int, diagonal: Array, names: tuple[str, ...]) -> str:
    """Put the columns of `modes`, the first of `count` directions, in words such as (a - 0.5 b).

    `diagonal` is the Hessian's, by which components in different units are compared.
    """
    from scipy.linalg import qr

    weight = np.sqrt(diagonal)[:, None]
    # Any basis of the subspace would do. An echelon form has the fewest terms.
    pivots = np.sort(qr((modes * weight).T, pivoting=True, mode="r")[1][: modes.shape[1]])
    modes = (modes @ np.linalg.pinv((modes * weight)[pivots]))[:, :_MAX_COMBINATIONS]
    text = " and ".join(_describe_one(mode, weight[:, 0], names) for mode in modes.T)
    others = count - modes.shape[1]
    return text + (f" and {others} more" if others else "")


def _describe_one(mode: Array, weight: Array, names: tuple[str, ...]) -> str:
    parts = np.abs(mode) * weight
    terms = np.flatnonzero(parts > _MIN_PART * parts.max())
    shown = np.sort(terms[np.argsort(-parts[terms], kind="stable")[:_MAX_TERMS]])
    text = ""
    for i in shown:
        coefficient = mode[i] / mode[shown[0]]
        size = f"{abs(coefficient):.3g}"
        text += (
            (" - " if coefficient < 0 else " + ") + ("" if size == "1" else f"{size} ") + names[i]
        )
    text = text[3:] + (" + ..." if len(terms) > len(shown) else "")
    return text if len(terms) == 1 else f"the direction ({text})"
