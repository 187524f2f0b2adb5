"""Refits simulated seasons of the basketball model, and plots how often its intervals cover.

One season is fitted, and its estimates are taken as the truth. The same games are then replayed
many times, and all the replays are fitted in one call of `jaxcov.fit_batch`.
"""

import argparse
import time
from statistics import NormalDist

import basketball
import numpy as np
from basketball import Games

import jaxcov

# The games and their venues are shared by all the replays, and the scores vary.
IN_AXES = (Games(team1=None, team2=None, home=None, total=0, margin=0),)
LEVELS = np.linspace(0.05, 0.99, 48)
GROUPS = {
    "teams' strengths": slice(4, None),
    "rate, home advantage and sigma_s": slice(0, 3),
    "sigma_d, which is biased": slice(3, 4),
}


def replay(games: Games, params: np.ndarray, seasons: int, seed: int = 0) -> Games:
    """The same games with new scores from the model, which have a leading axis of seasons."""
    rate, advantage, total_sd, margin_sd = np.exp(params[:4])
    strength = np.exp(np.r_[0, params[4:]])
    ratio = strength[games.team1] / strength[games.team2]
    first, second = rate * ratio * advantage**games.home, rate / ratio
    rng, shape = np.random.default_rng(seed), (seasons, len(ratio))
    return games._replace(
        total=rng.normal(first + second, total_sd, shape),
        margin=rng.normal(first - second, margin_sd, shape),
    )


def coverage(misses: np.ndarray, level: float) -> float:
    """The share of estimates that miss the truth, in standard errors, by less than the interval."""
    return float(np.mean(np.abs(misses) < NormalDist().inv_cdf((1 + level) / 2)))


def plot(misses: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], ":", color="grey", label="as claimed")
    for (name, which), style in zip(GROUPS.items(), ("-", "--", "-.")):
        axes.plot(LEVELS, [coverage(misses[:, which], x) for x in LEVELS], style, label=name)
    axes.set(xlabel="level of the interval", ylabel="share that cover the truth")
    axes.set_title(f"{len(misses):,} simulated seasons")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seasons", type=int, default=300)
    parser.add_argument("--teams", type=int, default=319, help="each plays about 20 games")
    parser.add_argument("--output", default="coverage.png", help="the plot; it needs matplotlib")
    options = parser.parse_args()
    if options.seasons < 1 or options.teams < 4:
        parser.error("it needs at least one season and four teams")

    games = basketball.simulate(teams=options.teams, games=10 * options.teams + 5)
    truth = jaxcov.fit(basketball.nll, basketball.flat_start(games), args=(games,)).params
    seasons, start = replay(games, truth, options.seasons), np.tile(truth, (options.seasons, 1))
    began = time.perf_counter()
    fits = jaxcov.fit_batch(basketball.nll, start, args=(seasons,), in_axes=IN_AXES)
    print(
        f"{fits.ok.sum():,} of {len(fits):,} fits of {len(truth)} parameters are ok, "
        f"in {time.perf_counter() - began:.0f} s."
    )

    misses = ((fits.params - truth) / fits.stderr)[fits.ok]
    for name, which in GROUPS.items():
        print(f"95% intervals cover {coverage(misses[:, which], 0.95):.1%} for {name}.")
    print("The strengths take their degrees of freedom from the margins, and maximum likelihood")
    print("makes no allowance for that in sigma_d. No standard error can mend a bias.")
    plot(misses, options.output)
    print(f"Wrote {options.output}.")


if __name__ == "__main__":
    main()
