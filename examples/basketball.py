"""The basketball model of Baker's paper, on a simulated league of its size or on real games.

Team 1 expects delta * alpha1 / (k * alpha2) points and team 2 alpha2 / (k * alpha1), where delta
is the home advantage. The sum and the difference of the scores are independent and normal.
The parameters are logarithms: of 1/k, delta, sigma_s, sigma_d, then each alpha but the first.
"""

import argparse
import sys
import time
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from csv_input import UnusableFile, numbers, read_table, require, require_one_spelling

import jaxcov

GLOBALS = ("log(1/k)", "log(delta)", "log(sigma_s)", "log(sigma_d)")
CONFERENCE = 11


class Games(NamedTuple):
    team1: np.ndarray
    team2: np.ndarray
    home: np.ndarray  # 1 if team 1 is at home, 0 at a neutral site
    total: np.ndarray
    margin: np.ndarray


def nll(params: Any, games: Games, xp: Any = jnp) -> Any:
    """Minus the log-likelihood, in JAX or, with `xp=np`, in NumPy."""
    positive = xp.exp(params)
    strength = xp.concatenate([xp.ones(1), positive[4:]])
    ratio = strength[games.team1] / strength[games.team2]
    first = positive[0] * ratio * (1 + games.home * (positive[1] - 1))
    second = positive[0] / ratio
    total = (games.total - first - second) * (1 / positive[2])
    margin = (games.margin - first + second) * (1 / positive[3])
    return xp.sum(total**2 + margin**2) / 2 + len(games.home) * (
        params[2] + params[3] + np.log(np.pi)
    )


def numpy_nll(params: np.ndarray, games: Games) -> float:
    return nll(params, games, np)


def flat_start(games: Games) -> np.ndarray:
    """Equal teams and no home advantage."""
    start = np.zeros(3 + max(games.team1.max(), games.team2.max()) + 1)
    start[[0, 2, 3]] = np.log([games.total.mean() / 2, games.total.std(), games.margin.std()])
    return start


def simulate(seed: int = 0, teams: int = 319, games: int = 3195) -> Games:
    """A season with three fifths of its games within conferences."""
    rng = np.random.default_rng(seed)
    team1 = np.arange(games) % teams
    first = team1 // CONFERENCE * CONFERENCE
    size = np.minimum(CONFERENCE, teams - first)
    rival = first + (team1 - first + rng.integers(1, np.maximum(size, 2))) % size
    stranger = (team1 + rng.integers(1, teams, games)) % teams
    team2 = np.where((rng.random(games) < 0.6) & (size > 1), rival, stranger)
    home = (rng.random(games) < 0.9).astype(float)
    strength = np.exp(rng.normal(0, 0.06, teams))
    ratio = strength[team1] / strength[team2]
    mean1, mean2 = 71 * ratio * 1.04**home, 71 / ratio
    total, margin = rng.normal(mean1 + mean2, 20), rng.normal(mean1 - mean2, 10)
    return Games(team1, team2, home, total, margin)


def read_games(path: str) -> tuple[Games, list[str]]:
    """The games in a CSV file, and the teams' names."""
    table = read_table(path, ("team1", "team2", "score1", "score2", "home"))
    score1, score2, home = (numbers(table, column) for column in ("score1", "score2", "home"))
    for column, score in (("score1", score1), ("score2", score2)):
        require(table, column, score >= 0, "zero or more")
    require(table, "home", np.isin(home, (0, 1)), "1 if team1 is at home, or 0 at a neutral site")
    for column in ("team1", "team2"):
        require(table, column, table[column] != "", "a team's name")
    require(table, "team2", table["team1"] != table["team2"], "another team than team1")
    require_one_spelling(pd.concat([table["team1"], table["team2"]]).sort_index(kind="stable"))
    teams, index = np.unique([*table["team1"], *table["team2"]], return_inverse=True)
    games = Games(*index.reshape(2, -1), home, score1 + score2, score1 - score2)
    if len(table) <= len(teams) or not games.total.std() * games.margin.std():
        raise UnusableFile(
            f"{len(table)} games are too few, or too alike, to rate {len(teams)} teams"
        )
    return games, teams.tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "csv", nargs="?", help="games, with columns team1, team2, score1, score2, home"
    )
    path = parser.parse_args().csv
    try:
        games, teams = (
            (simulate(), [f"team {i + 1}" for i in range(319)])
            if path is None
            else read_games(path)
        )
    except UnusableFile as error:
        sys.exit(f"Cannot use {path}: {error}")
    names = [*GLOBALS, *(f"log(alpha) {team}" for team in teams[1:])]
    print(f"{len(games.home):,} games, {len(teams)} teams, {len(names)} parameters")
    print(f"Strengths are relative to {teams[0]!r}.\n")

    result = jaxcov.fit(nll, flat_start(games), args=(games,), names=names)
    began = time.perf_counter()
    result = jaxcov.covariance(nll, result.params, args=(games,), names=names)
    print(result, f"The covariance took {time.perf_counter() - began:.2f} s.\n", sep="\n")
    natural = ["1/k", "delta", "sigma_s", "sigma_d"]
    print(result.propagate(lambda params: jnp.exp(params[:4]), names=natural), end="\n\n")
    if result.ok:
        print(jaxcov.posterior(nll, result.params, args=(games,), names=names, covariance=result))


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot encode
    main()
