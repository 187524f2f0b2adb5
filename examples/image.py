"""Fits a decay in every pixel of a simulated scan, and draws the estimates, errors and flags.

Each pixel has twelve echoes, A exp(-t / T2), with noise. As in a real scan, many have no signal,
some decay too slowly to measure, and a few have no data. One call of `jaxcov.least_squares_batch`
fits them all, and says for each why it cannot be trusted.
"""

import argparse
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxcov

ECHOES = np.arange(10.0, 121.0, 10.0)  # milliseconds
NOISE = 20.0
BOUNDS = {"amplitude": (0, None), "t2": (1, 3000)}


def simulate(size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The scan `(size, size, echoes)`, and the true T2, which is NaN where there is no tissue."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    radius = np.hypot(x / 0.75, y / 0.9)
    t2 = np.where(radius < 1, 60 + 50 * radius**2, np.nan)
    t2[np.hypot(x - 0.3, y - 0.35) < 0.17] = 180  # a lesion
    t2[np.hypot((np.abs(x) - 0.14) / 0.1, (y + 0.15) / 0.3) < 1] = 2500  # fluid
    signal = np.nan_to_num((900 + 200 * y)[..., None] * np.exp(-ECHOES / t2[..., None]))
    real, imaginary = np.random.default_rng(seed).normal(0, NOISE, (2, *signal.shape))
    scan = np.hypot(signal + real, imaginary)
    scan[np.hypot(x, y) > 1.1] = 0  # blanked by the scanner
    scan[size // 5, size // 3 : size // 2] = np.nan  # a fault in one row
    return scan, t2


def residuals(p: dict[str, Any], echoes: Any) -> Any:
    return p["amplitude"] * jnp.exp(-ECHOES / p["t2"]) - echoes


def fit_scan(scan: np.ndarray) -> jaxcov.Covariance:
    """A batch has one axis of fits, so the pixels go in a row. One start serves them all."""
    pixels, start = scan.reshape(-1, len(ECHOES)), {"amplitude": 500.0, "t2": 80.0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxcov.CovarianceWarning)  # the flags are drawn instead
        return jaxcov.least_squares_batch(residuals, start, args=(pixels,), bounds=BOUNDS)


def flags_of(fits: jaxcov.Covariance) -> dict[str, np.ndarray]:
    """For each serious code that occurs, a mask of the pixels that have it."""
    codes = {d.code for each in set(fits.diagnostics) for d in each if d.serious}
    return {code: fits.flagged(code).any(axis=1) & ~fits.ok for code in sorted(codes)}


def plot(fits: jaxcov.Covariance, size: int, path: str) -> None:
    from matplotlib import colormaps, colors
    from matplotlib.figure import Figure

    def image(values: np.ndarray) -> np.ndarray:
        return np.where(fits.ok, values, np.nan).reshape(size, size)

    value, error = fits.unflatten(fits.params), fits.unflatten(fits.stderr)
    figure = Figure(figsize=(8.6, 6.6), layout="constrained")
    *panels, last = figure.subplots(2, 2, subplot_kw={"xticks": [], "yticks": []}).flat
    maps = (
        ("amplitude", value["amplitude"], colors.Normalize(0, 1200)),
        ("T2, ms", value["t2"], colors.LogNorm(40, 3000)),
        ("standard error of T2, ms", error["t2"], colors.LogNorm(1, 3000)),
    )
    for axes, (title, values, scale) in zip(panels, maps):
        figure.colorbar(axes.imshow(image(values), norm=scale), ax=axes)
        axes.set_title(title)

    codes, flags = flags_of(fits), np.zeros(len(fits), dtype=int)
    for number, pixels in enumerate(codes.values(), start=1):
        flags[pixels] = number  # a pixel with several shows the last
    palette = colors.ListedColormap(["gainsboro", *colormaps["tab10"].colors[: len(codes)]])
    drawn = last.imshow(flags.reshape(size, size), palette, vmin=-0.5, vmax=len(codes) + 0.5)
    figure.colorbar(drawn, ax=last).set_ticks(range(len(codes) + 1), labels=["ok", *codes])
    last.set_title("flags")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=192, help="pixels along each side")
    parser.add_argument("--output", default="maps.png", help="the plot; it needs matplotlib")
    options = parser.parse_args()
    if options.size < 8:
        parser.error("it needs at least eight pixels along each side")

    scan, truth = simulate(options.size)
    began = time.perf_counter()
    fits = fit_scan(scan)
    print(
        f"{fits.ok.sum():,} of {len(fits):,} fits are ok, in {time.perf_counter() - began:.0f} s."
    )
    for code, pixels in flags_of(fits).items():
        print(f"{pixels.sum():,} are flagged {code}.")

    lower, upper = (fits.unflatten(limit)["t2"] for limit in fits.interval(0.95))
    tissue = fits.ok & (truth.ravel() < 1000)
    covered = (lower < truth.ravel()) & (truth.ravel() < upper)
    print(
        f"In {tissue.sum():,} pixels of tissue, 95% intervals cover {covered[tissue].mean():.1%}."
    )
    plot(fits, options.size, options.output)
    print(f"Wrote {options.output}.")


if __name__ == "__main__":
    main()
