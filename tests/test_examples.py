"""The examples, run as their users run them."""

import codecs
import math
import re
import sys

import basketball
import image
import integral
import numpy as np
import ordinal
import pytest
import seasons
from csv_input import UnusableFile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import jaxcov
from bench.models.reference import exact_hessian, stderr_of

GAMES = """team1,team2,score1,score2,home
Añil,"Bath, St",71,60,1
"Bath, St",NA,66,68,0
NA,Añil,80,59,1
Añil,NA,62,75,1
"""


def _output(example, capsys, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [example.__file__, *map(str, arguments)])
    example.main()
    output = capsys.readouterr().out
    assert "NOT OK" not in output
    return output


def _numbers(output, name):
    """The first two numbers in the first row with this name."""
    return [
        float(x) for x in re.search(rf"^{re.escape(name)} +(\S+) +(\S+)", output, re.M).groups()
    ]


@pytest.mark.slow
def test_basketball(capsys, monkeypatch):
    output = _output(basketball, capsys, monkeypatch)
    assert "319 teams, 322 parameters" in output and "posterior sd" in output
    for name, simulated in (("delta", 1.04), ("sigma_s", 20)):
        estimate, error = _numbers(output, name)
        assert abs(estimate - simulated) < 3 * error


@pytest.mark.slow
def test_basketball_on_the_real_season(data, capsys, monkeypatch):
    output = _output(basketball, capsys, monkeypatch, data / "basketball" / "games.csv")
    assert "354 parameters" in output and "Function value 41304.98087" in output
    assert [_numbers(output, name)[0] for name in ("delta", "sigma_d")] == [1.0396, 10.191]


def test_ordinal(burns, capsys, monkeypatch):
    output = _output(ordinal, capsys, monkeypatch)
    assert "768 cases, 15 parameters" in output and "posterior sd" in output
    assert_allclose(_numbers(output, "gamma1"), [burns[1][0], stderr_of(burns[2])[0]], atol=0.005)


def test_ordinal_on_real_data(data, capsys, monkeypatch):
    output = _output(ordinal, capsys, monkeypatch, data / "ordinal" / "gsoep.csv")
    assert "Function value 609.1585968" in output


def test_integral(capsys, monkeypatch):
    import jax.numpy as jnp

    counts, frequencies = integral.simulate()
    z, weights = special.roots_hermitenorm(200)

    def by_gauss_hermite(p):
        log_rate = p[1] + jnp.exp(p[0]) * z
        terms = (
            counts[:, None] * log_rate - jnp.exp(log_rate) - special.gammaln(counts + 1)[:, None]
        )
        return -frequencies @ jnp.log(jnp.exp(terms) @ weights / math.sqrt(2 * math.pi))

    result = jaxcov.fit(integral.nll, {"log_spread": 0.0, "mean": 0.0}, (counts, frequencies))
    assert result.backend == "python"
    assert_allclose(result.stderr, stderr_of(exact_hessian(by_gauss_hermite, result.params)), 1e-6)
    assert _numbers(_output(integral, capsys, monkeypatch), "mean")[0] == round(result.params[1], 3)


@pytest.mark.parametrize(
    "content",
    [
        GAMES.encode(),
        codecs.BOM_UTF8 + GAMES.replace("\n", "\r\n").encode(),
        GAMES.encode("utf-16"),
        GAMES.encode("cp1252"),
        re.sub(r",(?! )", ";", GAMES).encode(),
        ("Season 2016\n\n" + GAMES.replace("team1", " Team1 ") + ",,,,\n\n").encode(),
    ],
)
def test_games_as_spreadsheets_save_them(tmp_path, content):
    (tmp_path / "games.csv").write_bytes(content)
    games, teams = basketball.read_games(tmp_path / "games.csv")
    assert teams == ["Añil", "Bath, St", "NA"]
    truth = [0, 1, 2, 0], [1, 2, 0, 2], [1, 0, 1, 1], [131, 134, 139, 137], [11, -2, 21, -13]
    assert_array_equal(np.array(games), truth)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (GAMES.splitlines()[0], "no rows"),
        (GAMES.replace("score2", "points"), "no column named score2"),
        (GAMES.replace("66", "won"), "line 3: score1 is 'won'"),
        (GAMES.replace("80", ""), "line 4: score1 is ''"),
        (GAMES.replace("75,1", "75,2"), "line 5: home is '2'"),
        (GAMES.replace("Añil,NA", "NA,NA"), "line 5: team2"),
        (GAMES.replace("59,1", "59,1,4"), "line 4"),
        (GAMES.replace("Añil,NA", "Ely,Rye"), "too few"),
        (GAMES.replace("Añil,NA", "AÑIL,NA"), "line 5: 'AÑIL' looks like 'Añil'"),
        (GAMES.replace("NA,Añil", "N.A.,Añil"), "line 4: 'N.A.' looks like 'NA'"),
    ],
)
def test_unusable_games(tmp_path, text, message):
    (tmp_path / "games.csv").write_text(text, encoding="utf-8")
    with pytest.raises(UnusableFile, match=message):
        basketball.read_games(tmp_path / "games.csv")


@pytest.mark.parametrize("example", [basketball, ordinal])
def test_a_missing_file_gets_a_message(example, tmp_path, capsys, monkeypatch):
    with pytest.raises(SystemExit, match=r"Cannot use .*absent\.csv: No such file"):
        _output(example, capsys, monkeypatch, tmp_path / "absent.csv")


def test_an_outcome_needs_three_levels(tmp_path):
    (tmp_path / "cases.csv").write_text("y,age\n1,30\n2,40\n1,50\n")
    with pytest.raises(UnusableFile, match="three ordered values, but takes 2"):
        ordinal.read_cases(tmp_path / "cases.csv")


@pytest.mark.slow
def test_seasons(capsys, monkeypatch, tmp_path):
    path = tmp_path / "coverage.png"
    output = _output(seasons, capsys, monkeypatch, "--seasons", 8, "--teams", 11, "--output", path)
    assert "8 of 8 fits of 14 parameters are ok" in output and path.read_bytes()[1:4] == b"PNG"
    assert 80 < float(re.search(r"cover ([\d.]+)% for teams", output)[1]) <= 100


def test_image(capsys, monkeypatch, tmp_path):
    path = tmp_path / "maps.png"
    output = _output(image, capsys, monkeypatch, "--size", 15, "--output", path)
    assert "of 225 fits are ok" in output and "flagged at_bound" in output
    assert 88 < float(re.search(r"cover ([\d.]+)%", output)[1]) <= 100
    assert path.read_bytes()[1:4] == b"PNG"


def test_the_image_agrees_with_curve_fit_and_flags_what_has_no_data():
    scan, truth = image.simulate(15)
    fits, pixels = image.fit_scan(scan), scan.reshape(225, -1)
    has_data = pixels.sum(axis=1) > 0
    assert not fits.ok[~has_data].any()
    assert_array_equal(np.any(list(image.flags_of(fits).values()), axis=0), ~fits.ok)
    tissue = np.flatnonzero(has_data & (truth.ravel() < 1000))
    assert fits.ok[tissue].all()
    for i in tissue[::10]:
        params, cov = optimize.curve_fit(
            lambda t, a, t2: a * np.exp(-t / t2), image.ECHOES, pixels[i], [900, 80], ftol=1e-14
        )
        assert_allclose([fits.params[i], fits.stderr[i]], [params, np.sqrt(np.diag(cov))], 1e-5)
