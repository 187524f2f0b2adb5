"""Profile curves beside their parabolas."""

from typing import Any

import numpy as np

from jaxcov._covariance.result.estimates import half_width
from jaxcov._inference.profile.results import Profile
from jaxcov._presentation.plots.canvas import (
    AS_TEXT,
    BLUE,
    GREY,
    MAX_PANELS,
    ORANGE,
    legend_below,
    make_panels,
    pick_parameters,
    short_label,
)


def plot_profile(result: Profile, which: Any, ax: Any) -> Any:
    from scipy.interpolate import PchipInterpolator

    traced = [i for i, curve in enumerate(result.curves) if len(curve.values) > 1]
    chosen = (
        traced[:MAX_PANELS]
        if which is None
        else [i for i in pick_parameters(which, result.names) if i in traced]
    )
    if not chosen:
        raise ValueError("these parameters are fixed, so they have no profile to draw")
    figure, panels = make_panels(len(chosen), ax, (5.5, 4) if len(chosen) == 1 else (3.1, 2.6))
    threshold = half_width(result.level, result.df_resid) ** 2
    for i, axes in zip(chosen, panels):
        (values, deviance), centre = result.curves[i], result.params[i]
        ends = np.array([result.lower[i], result.upper[i]])
        span = 3 * np.abs(ends - centre)[np.isfinite(ends)].max(initial=0) or np.ptp(values)
        low, high = np.where(np.isfinite(ends), ends, centre + np.array([-span, span]))
        x = np.linspace(max(low, values[0]), min(high, values[-1]), 200)
        # The signed root is nearly straight, so a few points give a true curve.
        root = PchipInterpolator(values, np.sign(values - centre) * np.sqrt(deviance.clip(0)))
        axes.plot(x, root(x) ** 2, color=BLUE, label="profile")
        axes.plot(
            x,
            ((x - centre) / result.stderr[i]) ** 2,
            "--",
            color=ORANGE,
            label="parabola from the Hessian",
        )
        axes.axhline(threshold, color=GREY, lw=0.8)
        axes.vlines(ends[np.isfinite(ends)], 0, threshold, color=GREY, lw=0.8)
        statuses = zip(("below", "above"), (result.lower_status[i], result.upper_status[i]))
        axes.set_title(
            ", ".join(f"{status} {side}" for side, status in statuses if status != "found"),
            fontsize=9,
        )
        axes.set_xlabel(short_label(result.names[i]), **AS_TEXT)
        axes.set(ylabel="deviance", ylim=(0, 1.25 * threshold))
        axes.locator_params(axis="x", nbins=4)
    legend_below(figure, panels[0], ax is None)
    return figure
