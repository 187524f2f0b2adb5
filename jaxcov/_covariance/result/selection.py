"""Some of a result's parameters, as a result of their own."""

from typing import Any

import numpy as np

from jaxcov._covariance.result.estimates import DerivedRecord, EstimatesRecord
from jaxcov._problem.layout import Layout
from jaxcov._problem.selection import positions


def selected(source: EstimatesRecord, which: Any) -> DerivedRecord:
    chosen = np.array(positions(which, source.names, "which"), dtype=int)
    if not chosen.size:
        raise ValueError("which is empty: name at least one parameter")
    names = tuple(source.names[i] for i in chosen)
    draws, weights = (getattr(source, name, None) for name in ("draws", "weights"))
    # A fault in the draws is a fault of every parameter. Other findings name those they concern.
    sampled = hasattr(source, "mean") or draws is not None
    wanted = set(names)
    return DerivedRecord(
        value=source._centre[chosen],
        method="simulation" if sampled else "delta",
        draws=None if draws is None else draws[:, chosen],
        weights=weights,
        names=names,
        diagnostics=tuple(
            d
            for d in source.diagnostics
            if sampled or not d.parameters or not wanted.isdisjoint(d.parameters)
        ),
        _layout=Layout.vector(len(names)),
        _spread=source._spread.rows(chosen),
    )
