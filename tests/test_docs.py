"""The code in the README and the manual runs, and says what the pages say it does."""

import contextlib
import io
import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._covariance.result.base import CODES
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")]
_SLOW = ("README", "batches", "templates")  # these compile whole batches
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# These may differ by such a factor with the versions of JAX and SciPy. All else must be the same.
_VARYING = [
    (r"([\d,]+) evaluations", 1.5),
    (r"sample size ([\d,]+)", 1.2),
    (r"Pareto k -?(\d\.\d+)", 3),
    (r"(?:up to|\+/-) (\d(?:\.\d)?e-\d+)", 20),  # a bound, or the evidence's error
    (r"(?m)(\d\.\de-\d+)(?=(?: +\d\.\de-\d+)?$)", 3),  # a posterior's Monte Carlo errors
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def run_page(page):
        """The page's variables, and each shown output with what its code really printed."""
        scope, outputs, printed = {"__name__": "__main__"}, [], io.StringIO()
        with contextlib.chdir(tmp_path_factory.mktemp("docs")):
            for language, code in _BLOCK.findall(page.read_text(encoding="utf-8")):
                if language == "text":
                    outputs.append((code, printed.getvalue()))
                if language != "python":
                    continue
                with contextlib.ExitStack() as stack:
                    printed = stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                    if "# warns" in code:
                        stack.enter_context(pytest.warns(jaxcov.CovarianceWarning))
                    exec(compile(code, page.name, "exec"), scope)
        plt.close("all")
        return scope, outputs

    return run_page


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.stem in _SLOW)) for p in WITH_CODE],
)
def test_code_runs_and_prints_what_is_shown(run, page):
    scope, outputs = run(page)
    assert "jaxcov" in scope
    for shown, printed in outputs:
        for pattern, factor in _VARYING:
            ours, theirs = (
                np.array([float(n.replace(",", "")) for n in re.findall(pattern, text)])
                for text in (shown, printed)
            )
            assert (np.abs(np.log(ours / theirs)) <= np.log(factor)).all(), printed
            shown, printed = (re.sub(pattern, "", text) for text in (shown, printed))
        assert shown.split() == printed.split()


def test_the_tutorial_agrees_with_statsmodels(run):
    scope, _ = run(ROOT / "docs" / "tutorial.md")
    counts = np.column_stack([scope["responded"], scope["treated"] - scope["responded"]])
    peer = sm.GLM(counts, sm.add_constant(np.log(scope["dose"])), sm.families.Binomial()).fit(
        tol=1e-13
    )
    assert_allclose([scope["again"].params, scope["again"].stderr], [peer.params, peer.bse], 1e-6)


def test_the_recipes_agree_with_their_libraries(run):
    scope, _ = run(ROOT / "docs" / "recipes.md")
    plain, robust = (
        sm.Logit(scope["y"], scope["X"]).fit(disp=False, cov_type=kind)
        for kind in ("nonrobust", "HC0")
    )
    assert_allclose(scope["from_scipy"].stderr, plain.bse, rtol=1e-4)
    assert_allclose(scope["from_statsmodels"].stderr, plain.bse, rtol=1e-4)
    assert_allclose(scope["robust"].stderr, robust.bse, rtol=1e-4)
    assert_allclose(scope["from_iminuit"].stderr, scope["minuit"].hesse().errors, rtol=2e-3)
    assert_allclose(scope["from_cost"].stderr, scope["minuit"].errors, rtol=2e-3)

    # With the spread integrated out, the prior weighs the likelihood's draws by one quadrature.
    normal = np.random.default_rng(0).standard_t(8, (20_000, 3))
    beta = plain.params + normal @ np.linalg.cholesky(plain.cov_params()).T
    spread = np.exp(np.linspace(-3, 3, 61))
    prior = (
        np.exp(-np.sum(beta**2, 1)[:, None] / (2 * spread**2) - 2 * np.log(spread) ** 2) / spread**3
    )
    logit = beta @ scope["X"].T
    log_weight = np.sum(scope["y"] * logit - np.logaddexp(0, logit), 1) + 4.5 * np.log1p(
        normal**2 / 8
    ).sum(1)
    joint = prior * np.exp(log_weight - log_weight.max())[:, None]
    mean = np.append(joint.sum(1) @ beta, joint.sum(0) @ spread) / joint.sum()
    assert scope["from_numpyro"].names == ("beta[0]", "beta[1]", "beta[2]", "spread")
    assert_allclose(scope["from_numpyro"].value, mean, atol=0.005)
    means = scope["summary"]["mean"][list(scope["from_numpyro"].names)]
    assert_allclose(means.astype(float), mean, atol=0.03)


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)$", page, re.MULTILINE)) == jaxcov.__all__


def test_the_page_of_diagnostics_has_every_code():
    page = (ROOT / "docs" / "diagnostics.md").read_text(encoding="utf-8")
    headings = " and ".join(re.findall(r"^## (.*)", page, re.MULTILINE))
    assert sorted(headings.split(" and ")) == sorted(CODES)


def anchor_of(heading):
    """As GitHub makes it, without punctuation."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = _BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {anchor_of(heading) for heading in headings}
