"""The kinds of result, with names that are hard to show."""

from bench.models.logistic import logistic_data, logistic_fit

DATA = logistic_data()
POINT, _ = logistic_fit(*DATA)
NAMES = ["<script>alert(1)</script>", r"$\frac{a$", "σ & 名前", "two\nlines\x1b[2J", "_hidden"]  # noqa: RUF001
KINDS = [
    "covariance",
    "hessian",
    "posterior",
    "profile",
    "derived",
    "singular",
    "batch",
    "comparison",
]
