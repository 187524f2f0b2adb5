"""Flat and downhill directions, written as combinations of named parameters."""

import numpy as np

from jaxcov._covariance.factorisation.spectrum import Spectrum
from jaxcov._linalg.arrays import Array

_MOST_COMBINATIONS, _MOST_TERMS = 3, 6  # more would not read as a sentence
_LEAST_PART = 1e-6  # of the largest term: a smaller one is the error of the direction


def in_words(
    spectrum: Spectrum, which: Array, stiffness: Array, fit: int, names: tuple[str, ...]
) -> str:
    """The chosen modes in words, such as `(a - 0.5 b)`."""
    involved = spectrum.take(np.array([fit])).involved(which[[fit]])[0]
    modes = spectrum.modes[fit][:, which[fit]] * involved[:, None]
    return combinations(modes, modes.shape[1], stiffness, names)


def combinations(modes: Array, count: int, stiffness: Array, names: tuple[str, ...]) -> str:
    """The columns of `modes`, which are the first of `count` directions, in words."""
    from scipy.linalg import qr

    weight = np.sqrt(stiffness)[:, None]
    # Any basis of the subspace would do. An echelon form has the fewest terms.
    pivots = np.sort(qr((modes * weight).T, pivoting=True, mode="r")[1][: modes.shape[1]])
    modes = (modes @ np.linalg.pinv((modes * weight)[pivots]))[:, :_MOST_COMBINATIONS]
    text = " and ".join(_combination(mode, weight[:, 0], names) for mode in modes.T)
    others = count - modes.shape[1]
    return text + (f" and {others} more" if others else "")


def _combination(mode: Array, weight: Array, names: tuple[str, ...]) -> str:
    parts = np.abs(mode) * weight
    terms = np.flatnonzero(parts > _LEAST_PART * parts.max())
    shown = np.sort(terms[np.argsort(-parts[terms], kind="stable")[:_MOST_TERMS]])
    text = ""
    for i in shown:
        coefficient = mode[i] / mode[shown[0]]
        size = f"{abs(coefficient):.3g}"
        text += (
            (" - " if coefficient < 0 else " + ") + ("" if size == "1" else f"{size} ") + names[i]
        )
    text = text[3:] + (" + ..." if len(terms) > len(shown) else "")
    return text if len(terms) == 1 else f"the direction ({text})"
