"""Finds lines that are strewn with kinks, and tells them from noise and from smooth lines.

A fourth difference at spacing s is of order s^4 on a smooth function, s^2 across a jump in
curvature, s across a kink, and constant in noise. Among many such points it gains half a power.
So the roughest spot of a line is followed down to a fine spacing, and its power read off.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED, Limit
from jaxcov._derivatives.differences.noise import Noise, scatter_along
from jaxcov._derivatives.differences.survey import Survey, noise_at
from jaxcov._linalg.arrays import TINY, Array

_SUSPECT_DEPTH = 5  # levels below the natural step; most smooth ladders have ended by then
_ODD = 4  # a curvature 2**4 times off that of the natural step does not account for its rise
_UNEXPLAINED = 100  # times the rounding: more noise than a long sum gathers
_CLOSE_IN = 10  # levels by which a probe shrinks so as to fall between kinks
_FADING = 30  # noise that so short a probe divides by this is made of kinks, not of rounding
_BASELINE = 3  # halvings over which a power is read, since one alone is off by up to 2
_CALM = 2  # smooth halvings in a row; one may be a spacing that falls in with a table's knots
_HALVINGS = 11  # from a quarter of a step to 1e-4 of one, which parts thousands of kinks
_LOST = 100  # deviations of noise: the largest of five fourth differences is about 12
_NOISE_POWER, _KINK_POWER, _SMOOTH_POWER = 0.3, 1.75, 3.2  # between the powers 0, 1.5, 2.5 and 4
_SPOTS = np.array([0.11, 0.23, 0.37, 0.53, 0.71])  # in steps; most of them miss every kink
_SHORTEST = 2.0**-20  # of a step, lest it be lost in the last bits of the origin
_NO_SHARE = 0.01  # of the wide curvature; with less between the kinks, the pieces are straight
_STRAIGHT = 0.5  # of the wide curvature; with less between the kinks, they carry the curvature
_FAR = 4  # standard errors, over which the scatter from scattered kinks grows eightfold
_BOUNDED = 2.5  # a scatter that grows by less is the scalloping of an interpolated table
_FAINT = 1e-4  # of the natural rise: a scatter this small does no harm, even if it grows
_COARSEST = 4e-3  # of the natural rise: deeper scallops leave the curvature under two digits


class Texture(NamedTuple):
    """For each line, what lies within two natural steps of the origin."""

    kinked: Array  # kinks on both sides, which make the curvature depend on the step
    tabulated: Array  # straight pieces that follow a smooth curve, and count as its noise
    avoided: Array  # levels by which to shorten its step, to stay within one smooth piece
    noise: Noise


def find_texture(survey: Survey, curvature: Limit, wary: bool) -> Texture:
    """`curvature` is from ladders that took the function to be smooth; `wary` doubts them all."""
    lines, scales, noise = survey.lines, survey.scales, survey.noise
    fading, fine = _fading_noise(survey)
    odd = ~(np.abs(np.log2(np.abs(curvature.value) / scales.natural_curvature)) < _ODD)
    odd |= wary
    suspect = odd | scales.steep | (curvature.deepest <= scales.natural - _SUSPECT_DEPTH)
    suspect = fading[lines.fit] | suspect & ~noise.excessive[lines.fit]
    line = np.flatnonzero(suspect & np.isfinite(scales.natural_curvature))
    if not line.size:
        none = np.zeros(len(lines.every), dtype=bool)
        return Texture(none, none, 0 * lines.every, noise)

    inward, powers = survey.inward, np.full((2, len(lines.every)), np.inf)
    powers[0, line] = _roughest_power(survey, line, np.where(inward == 0, 1, inward)[line], fine)
    line = line[((powers[0] < _KINK_POWER) | odd | fading[lines.fit])[line] & (inward[line] == 0)]
    powers[1] = np.where(inward == 0, np.inf, powers[0])
    powers[1, line] = _roughest_power(survey, line, -np.ones(len(line)), fine)
    kinked, scallops = _among_kinks(survey, powers < _KINK_POWER, fine)

    tabulated = scallops > 0
    avoided = _CLOSE_IN * ((powers < _SMOOTH_POWER).any(axis=0) & ~tabulated)
    misled = fading & avoided.reshape(lines.grid).any(axis=1)
    if misled.any():
        clean = noise_at(lines, scales.level, inward, shorter=avoided).floor
        noise = noise._replace(floor=np.where(misled, clean, noise.floor))
    if tabulated.any():
        noise = noise.at_least(np.linalg.norm(scallops.reshape(lines.grid), axis=1))
    return Texture(kinked & ~tabulated, tabulated, avoided, noise)


def _fading_noise(survey: Survey) -> tuple[Array, Array]:
    """For each fit: whether its noise vanishes close in, and the noise that remains."""
    noise = survey.noise
    fading = (noise.floor > _UNEXPLAINED * noise.rounding) & ~noise.single
    if not fading.any():
        return fading, noise.floor
    fine = noise_at(survey.lines, survey.scales.level, survey.inward, shorter=_CLOSE_IN).floor
    fading &= _FADING * fine < noise.floor
    return fading, np.where(fading, fine, noise.floor)


def _roughest_power(survey: Survey, line: Array, sign: Array, noise: Array) -> Array:
    """The power at the roughest spot on one side of each line; infinite if smooth or noisy."""
    sizes, depth = _fourth_differences(survey, line, sign, noise)
    powers = np.full(len(line), np.inf)
    for halvings in np.unique(depth[depth >= 2 * _BASELINE]):
        last = sizes[max(halvings - 2 * _BASELINE - 1, 0) : halvings + 1, depth == halvings]
        early, late = _power(last[: _BASELINE + 2]), _power(last[-_BASELINE - 2 :])
        # Ripples stall and then turn smooth, which on average could pass for a kink.
        steady = (np.minimum(early, late) > _NOISE_POWER) & (late < _SMOOTH_POWER)
        powers[depth == halvings] = np.where(steady, _power(last), np.inf)
    return powers


def _fourth_differences(
    survey: Survey, line: Array, sign: Array, noise: Array
) -> tuple[Array, Array]:
    """The logarithm of the largest at each halving, and the last halving at which it showed."""
    lines = survey.lines
    spacing = np.ldexp(sign.astype(float), survey.scales.natural[line] - 2)
    start, lost = np.zeros(len(line)), np.log2(_LOST * noise[lines.fit[line]] + TINY)
    sizes, rises = np.zeros((_HALVINGS + _BASELINE + 1, len(line))), np.zeros((len(line), 9))
    calm, depth = np.zeros((2, len(line)), dtype=int)
    going, new = np.arange(len(line)), np.arange(1, 9)
    for halving in range(len(sizes)):
        if not going.size:
            break
        steps = start[going, None] + spacing[going, None] * new
        rises[going[:, None], new] = lines.rise_at(line[going], steps)
        fourth = np.nan_to_num(np.abs(np.diff(rises[going], 4)))
        sizes[halving, going] = np.maximum(np.log2(fourth.max(axis=1) + TINY), lost[going])
        depth[going[sizes[halving, going] > lost[going]]] = halving
        if halving >= 2:
            smooth = _power(sizes[max(halving - _BASELINE, 0) : halving + 1]) > _SMOOTH_POWER
            calm = np.where(smooth | (depth < halving), calm + 1, 0)
        # A sharp but smooth feature may only just have turned smooth. It gets time to show it.
        turning = sizes[halving - 1] - sizes[halving] > _SMOOTH_POWER
        onward = ((calm < _CALM) & (turning | (halving < _HALVINGS)))[going]
        going, first = going[onward], fourth.argmax(axis=1)[onward]
        # The five points of the largest difference become every other point of the next nine.
        rises[going, ::2] = rises[going[:, None], first[:, None] + np.arange(5)]
        start[going] += first * spacing[going]
        spacing, new = spacing / 2, np.arange(1, 9, 2)
    return sizes, depth


def _power(sizes: Array) -> Array:
    """By least squares, how far each column of logarithms falls in a halving."""
    halvings = np.arange(len(sizes)) - (len(sizes) - 1) / 2
    return -(halvings @ sizes) / (halvings @ halvings)


def _among_kinks(survey: Survey, sides: Array, noise: Array) -> tuple[Array, Array]:
    """From the sides that have a kink: the lines that are kinked, and the scallops of tables."""
    kinked, scallops = sides[0] & sides[1], np.zeros(sides.shape[1])
    line = np.flatnonzero(sides.any(axis=0))
    level, side = survey.scales.natural[line], survey.inward[line]
    forward, backward = survey.lines.both(line, level)
    second = np.where(side == 0, forward + backward, 2 * np.fmax(forward, backward))
    wide = np.ldexp(second, -2 * level)
    share = _between_kinks(survey, line, noise) / np.abs(wide)
    # Steps can stop short of a lone kink, such as a lasso's, unless there is no other curvature.
    kinked[line] |= share < _NO_SHARE
    straight = kinked[line] & (share < _STRAIGHT) & (wide > 0)
    scallops[line[straight]] = _scallops(survey, line[straight], wide[straight])
    return kinked, scallops


def _between_kinks(survey: Survey, line: Array, noise: Array) -> Array:
    """The second least curvature at a few spots, over the shortest step that noise allows."""
    lines, fit = survey.lines, survey.lines.fit[line]
    step = np.ldexp(np.where(survey.inward[line] < 0, -1.0, 1.0), survey.scales.natural[line])
    part = np.sqrt(RESOLVED * noise[fit] / lines.base.natural_rise[fit] / _NO_SHARE).clip(_SHORTEST)
    nodes = _SPOTS[:, None] + part[:, None, None] * np.array([-1, 0, 1])
    rises = lines.rise_at(line, step[:, None] * nodes.reshape(-1, 3 * len(_SPOTS)))
    second = np.diff(rises.reshape(nodes.shape), 2)[..., 0]
    return np.sort(np.abs(second), axis=1)[:, 1] / (part * step) ** 2


def _scallops(survey: Survey, line: Array, curvature: Array) -> Array:
    """The scatter of straight pieces about a smooth curve, or zero if it cannot pass for noise."""
    lines, side = survey.lines, survey.inward[line]
    rise = lines.base.natural_rise[lines.fit[line]]
    stderr = np.sqrt(rise / curvature)
    near, far = (scatter_along(lines, line, side, stderr * reach) for reach in (1, _FAR))
    bounded = (far < _BOUNDED * near) & (far < _COARSEST * rise)
    # Far out, the curve itself may leave a residual. It is no larger than kinks could make it.
    scatter = np.fmax(near, np.minimum(far, _FAR**1.5 * near))
    return np.where(bounded | (near < _FAINT * rise), scatter, 0)
