"""The NIST StRD nonlinear regressions, written in NumPy."""

import json
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


def _gauss(b, x, m):
    peaks = b[2] * m.exp(-((x - b[3]) ** 2) / b[4] ** 2) + b[5] * m.exp(
        -((x - b[6]) ** 2) / b[7] ** 2
    )
    return b[0] * m.exp(-b[1] * x) + peaks


def _lanczos(b, x, m):
    return b[0] * m.exp(-b[1] * x) + b[2] * m.exp(-b[3] * x) + b[4] * m.exp(-b[5] * x)


def _cubic_ratio(b, x, m):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


def _chwirut(b, x, m):
    return m.exp(-b[0] * x) / (b[1] + b[2] * x)


def _saturation(b, x, m):
    return b[0] * (1 - m.exp(-b[1] * x))


def _enso(b, x, m):
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    angle = 2 * np.pi * x
    return b[0] + sum(
        c * m.cos(angle / period) + s * m.sin(angle / period) for period, c, s in cycles
    )


MODELS = {
    "Bennett5": lambda b, x, m: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x, m: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x, m: b[0] / b[1] * m.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x, m: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x, m: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, m: b[0] * m.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, m: b[0] + b[1] * m.exp(-x * b[3]) + b[2] * m.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x, m: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, m: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, m: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, m: b[0] - b[1] * x[0] * m.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, m: b[0] / (1 + m.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, m: b[0] / (1 + m.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x, m: b[0] - b[1] * x - m.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubic_ratio,
}


class Regression(NamedTuple):
    residuals: Callable
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray  # the certified ones, from the Jacobian
    deviation: float


def regression(folder, name, module=np):
    text = (folder / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*b\d+ *= +(\S+) +(\S+) +(\S+) +(\S+)", text, re.M)
    table = np.array(rows, dtype=float).T
    deviation = float(re.search(r"Residual Standard Deviation: +(\S+)", text)[1])
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    y, x = (np.log(y), np.array(x)) if name == "Nelson" else (y, x[0])
    return Regression(lambda b: y - MODELS[name](b, x, module), table[:2], *table[2:], deviation)


def load(folder, name, module=np):
    """RSS / 2s^2, the certified parameters, and the true inverse-Hessian standard errors."""
    case = regression(folder, name, module)

    def fun(b):
        return module.sum(case.residuals(b) ** 2) / (2 * case.deviation**2)

    truth = json.loads((folder / "full_hessian_stderr.json").read_text())[name]
    return fun, case.certified, np.array(truth)
