"""Bent joint regions beside iminuit's `mncontour`, and the profiles of change points."""

from collections import defaultdict
from typing import Any

import numpy as np

import jaxcov
from bench.machine import isolated
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import change_points, regions
from bench.models.regions import Region

_FIRST_SEED = 30_000  # clear of the seeds in the tests, and of those used in development
_MAX_EXTENT_ERROR = 0.02
_PEER_POINTS = 48  # as many as `contour` gives an ellipse
_OUTCOMES = ("right", "flagged", "wrong")
_TOOLS = ("`contour`", "`mncontour`")


def run(quick: bool) -> dict[str, Any]:
    return isolated(_all, 4 if quick else 100)


def _all(count: int) -> dict[str, Any]:
    seeds = range(_FIRST_SEED, _FIRST_SEED + count)
    kinds: dict[str, list[list[dict[str, Any]]]] = defaultdict(list)
    for region in map(regions.random_region, seeds):
        kinds[region.label].append([_judge(region, *tool(region)) for tool in (_ours, _minuit)])
    kinds["all"] = [pair for pairs in kinds.values() for pair in pairs]
    return {
        "problems": count,
        "regions": {kind: _summarise(pairs) for kind, pairs in kinds.items()},
        "change_points": _change_points(seeds),
    }


def _ours(region: Region) -> tuple[np.ndarray, bool, int]:
    options = {"which": [0, 1], "bounds": region.bounds, "backend": "python"}
    result = jaxcov.contour(region.fun, region.point, **options)
    return result.points, result.ok, result.n_evals


def _minuit(region: Region) -> tuple[np.ndarray, bool, int]:
    """`mncontour` has no flag. It counts as trusted if it gives all the points asked for."""
    from iminuit import Minuit

    peer = Minuit(region.fun, region.point)
    peer.errordef, peer.limits = 0.5, region.bounds
    points = np.empty((0, 2))
    if peer.migrad().valid:
        points = np.reshape(peer.mncontour(0, 1, cl=0.95, size=_PEER_POINTS), (-1, 2))[:-1]
    return points, len(points) >= _PEER_POINTS, peer.nfcn


def _judge(region: Region, points: np.ndarray, trusted: bool, calls: int) -> dict[str, Any]:
    error = region.extent_error(points)
    outcome = "flagged" if not trusted else "right" if error < _MAX_EXTENT_ERROR else "wrong"
    is_tangled = trusted and not regions.is_simple(points)
    return {"outcome": outcome, "error": error, "tangled": is_tangled, "calls": calls}


def _summarise(pairs: list[list[dict[str, Any]]]) -> dict[str, Any]:
    """Calls are compared where both tools are right, since a failure may be cheap."""
    both = [pair for pair in pairs if all(result["outcome"] == "right" for result in pair)]
    summary = {}
    for i, tool in enumerate(_TOOLS):
        own = [pair[i] for pair in pairs]
        summary[tool] = {key: sum(r["outcome"] == key for r in own) for key in _OUTCOMES} | {
            "tangled": sum(r["tangled"] for r in own),
            "worst_error": max(
                (r["error"] for r in own if r["outcome"] != "flagged"), default=None
            ),
            "calls": float(np.median([pair[i]["calls"] for pair in both])) if both else None,
            "all_calls": float(np.median([r["calls"] for r in own])),
        }
    return summary


def _change_points(seeds: range) -> dict[str, Any]:
    counts = dict.fromkeys(("right", "wrong", "open", "flagged", "named"), 0)
    calls = []
    for case in map(change_points.random_change_point, seeds):
        result = jaxcov.profile(case.fun, case.point, which=len(case.point) - 1, backend="python")
        is_right = case.is_limit(result.lower[0], -1) and case.is_limit(result.upper[0], 1)
        counts["right"] += is_right
        counts["wrong"] += result.ok and not is_right
        counts["open"] += "open" in result.lower_status + result.upper_status
        counts["flagged"] += not result.ok
        counts["named"] += {d.code for d in result.diagnostics if d.serious} == {"nonsmooth"}
        calls.append(result.n_evals)
    return counts | {"calls": float(np.median(calls))}


def describe(figures: dict[str, Any]) -> list[str]:
    count, steps = figures["problems"], figures["change_points"]
    ours = figures["regions"]["all"]["`contour`"]
    named = 100 * steps["named"] / max(steps["flagged"], 1)
    targets = [
        verdict("regions found", 100 * ours["right"] / count, 95, "%"),
        verdict("regions that are `ok` and miss 2% of their extent", ours["wrong"], 0, "", False),
        verdict("outlines that cross or double back", ours["tangled"], 0, "", False),
        verdict("change points that are `ok` and wrong", steps["wrong"], 0, "", False),
        verdict("flagged change points with the true cause", named, 95, "%"),
    ]
    rows = (
        [
            kind,
            *(" / ".join(str(row[tool][key]) for key in _OUTCOMES) for tool in _TOOLS),
            *(cell(row[tool]["calls"]) for tool in _TOOLS),
        ]
        for kind, row in figures["regions"].items()
    )
    head = ("Right / flagged / wrong with no warning", *_TOOLS, *(f"{t}, calls" for t in _TOOLS))
    return [
        "## Bent regions and change points",
        prose(f"""{count} random 95% regions of two parameters that trade off along a bent valley,
            with one to four nuisance parameters. Their boundaries are known in closed form. An
            outline is right if each of its four extremes is within {_MAX_EXTENT_ERROR:.0%} of the
            region's extent; the worst of `contour` is {cell(ours["worst_error"], ".2%")} off.
            `mncontour` has its default settings and {_PEER_POINTS} points, and counts as flagged
            if MIGRAD is invalid or points are missing. Both start from the true minimum. Calls are
            medians over the regions that both get right. Over all regions, `contour` takes a median
            of {cell(ours["all_calls"])}."""),
        table(TARGETS, targets),
        table(head, rows),
        prose(f"""Of {count} random change points, in a mean, a trend, a Poisson rate or a hazard,
            {steps["right"]} get two limits at which the true deviance passes its level, in a median
            of {cell(steps["calls"])} calls. {steps["flagged"]} are flagged, {steps["named"]} of
            them as `nonsmooth` alone, and {steps["open"]} are called open."""),
    ]
