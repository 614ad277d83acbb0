"""The common laws of `scipy.stats`, as formulas in their standard form."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import (
    betainc,
    betaincc,
    betaln,
    erf,
    expit,
    gammainc,
    gammaincc,
    gammaln,
    i0e,
    log_expit,
    log_ndtr,
    ndtr,
    xlog1py,
    xlogy,
)

from efpcli.jit.tracing.deferred import entry_by_entry
from efpcli.jit.tracing.graph import Untraceable
from efpcli.jit.tracing.library.arrays import where
from efpcli.jit.tracing.symbols import cast, symbols

Formula = Callable[..., Any]
_LOG_2 = math.log(2)
_LOG_PI = math.log(math.pi)
_INF = math.inf
METHODS = ("logpdf", "pdf", "logpmf", "pmf", "cdf", "logcdf", "sf", "logsf")


def _positive(*shapes: Any) -> Any:
    return functools.reduce(np.logical_and, (shape > 0 for shape in shapes), True)


class Law(NamedTuple):
    """Each formula takes x or k, and then the shapes under SciPy's names."""

    log_density: Formula
    low: Formula | float = -_INF
    high: Formula | float = _INF
    cdf: Formula | None = None
    log_sf: Formula | None = None
    """Given, it is also the source of the cdf."""
    log_cdf: Formula | None = None
    valid: Formula = _positive
    sf: Formula | None = None
    """Given with the cdf, where each is right far out in its own tail."""


def _normal(x: Any) -> Any:
    return -(x**2) / 2 - (_LOG_2 + _LOG_PI) / 2


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _is_share(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def _is_count(n: Any) -> Any:
    return (n >= 0) & (n == np.floor(n))


def _student(x: Any, df: Any) -> Any:
    """Return its log-density. For a large df, a series stands for two gammas that would cancel."""
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - (np.log(df) + _LOG_PI) / 2
    constant = where(df > 1000, _normal(0.0) - 1 / (4 * df) + 1 / (24 * df**3), constant)
    return where(df == _INF, _normal(x), constant - (df + 1) / 2 * np.log1p(x * x / df))


def _student_cdf(x: Any, df: Any) -> Any:
    """Return it from the beta law of x²/(df + x²). Near 0, its gradient comes from a series."""
    share = x * x / (df + x * x)
    tail = betaincc(0.5, df / 2, share) / 2
    near = 0.5 + x * np.exp(_student(0.0 * df, df))
    found = where(abs(x) < 1e-6, near, where(x < 0, tail, 1 - tail))
    return where(df == _INF, ndtr(x), found)


def _tails(lower: Formula, upper: Formula, arguments: Formula, turned: bool = False) -> Any:
    """Return a law's `cdf` and `sf`, which are an incomplete function's two tails."""
    lower, upper = (upper, lower) if turned else (lower, upper)
    return {"cdf": lambda *a: lower(*arguments(*a)), "sf": lambda *a: upper(*arguments(*a))}


_gamma_tails = functools.partial(_tails, gammainc, gammaincc)
_beta_tails = functools.partial(_tails, betainc, betaincc)


def _binomial_as_beta(k: Any, n: Any, p: Any) -> tuple[Any, Any, Any]:
    k = np.floor(k)
    return k + 1, where(k < n, n - k, 1.0), where(k < n, p, 0.0)


def _log_normal_mass(a: Any, b: Any) -> Any:
    """Return log(Φ(b) − Φ(a)), from the nearer tail."""
    low = log_ndtr(where(a > 0, -b, a))
    high = log_ndtr(where(a > 0, -a, b))
    return high + np.log(-np.expm1(low - high))


def _of_positive(formula: Formula) -> Formula:
    """Give the density 0 at 0, where the formula has none."""
    return functools.wraps(formula)(lambda x, *more: where(x == 0, -_INF, formula(x, *more)))


LAWS = {
    "norm": Law(_normal, cdf=ndtr, log_sf=lambda x: log_ndtr(-x), log_cdf=log_ndtr),
    "halfnorm": Law(lambda x: _normal(x) + _LOG_2, 0, cdf=lambda x: erf(x / math.sqrt(2)),
                    log_sf=lambda x: log_ndtr(-x) + _LOG_2),
    "lognorm": Law(_of_positive(lambda x, s: _normal(np.log(x) / s) - np.log(s * x)), 0,
                   log_sf=lambda x, s: log_ndtr(-np.log(x) / s),
                   log_cdf=lambda x, s: log_ndtr(np.log(x) / s)),
    "skewnorm": Law(lambda x, a: _normal(x) + _LOG_2 + log_ndtr(a * x), valid=np.isfinite),
    "truncnorm": Law(lambda x, a, b: _normal(x) - _log_normal_mass(a, b), lambda a, b: a,
                     lambda a, b: b, valid=np.less),
    "t": Law(_student, cdf=_student_cdf, sf=lambda x, df: _student_cdf(-x, df)),
    "cauchy": Law(lambda x: -_LOG_PI - np.log1p(x * x),
                  log_sf=lambda x: np.log(np.arctan2(1, x)) - _LOG_PI,
                  log_cdf=lambda x: np.log(np.arctan2(1, -x)) - _LOG_PI),
    "halfcauchy": Law(lambda x: _LOG_2 - _LOG_PI - np.log1p(x * x), 0,
                      cdf=lambda x: 2 / math.pi * np.arctan(x),
                      sf=lambda x: 2 / math.pi * np.arctan2(1, x)),
    "laplace": Law(lambda x: -abs(x) - _LOG_2,
                   log_sf=lambda x: where(x > 0, -x - _LOG_2, np.log1p(-np.exp(x) / 2))),
    "logistic": Law(lambda x: log_expit(x) + log_expit(-x), cdf=expit,
                    log_sf=lambda x: log_expit(-x), log_cdf=log_expit),
    "gumbel_r": Law(lambda x: -x - np.exp(-x), log_cdf=lambda x: -np.exp(-x)),
    "uniform": Law(lambda x: 0.0, 0, 1, cdf=lambda x: x),
    "beta": Law(lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b), 0, 1,
                **_beta_tails(lambda x, a, b: (a, b, x))),
    "expon": Law(lambda x: -x, 0, log_sf=lambda x: -x),
    "gamma": Law(lambda x, a: xlogy(a - 1, x) - x - gammaln(a), 0,
                 **_gamma_tails(lambda x, a: (a, x))),
    "chi2": Law(lambda x, df: xlogy(df / 2 - 1, x / 2) - x / 2 - gammaln(df / 2) - _LOG_2, 0,
                **_gamma_tails(lambda x, df: (df / 2, x / 2))),
    "invgamma": Law(_of_positive(lambda x, a: -(a + 1) * np.log(x) - 1 / x - gammaln(a)), 0,
                    **_gamma_tails(lambda x, a: (a, 1 / x), turned=True)),
    "invgauss": Law(
        _of_positive(lambda x, mu: _normal((x / mu - 1) / np.sqrt(x)) - 1.5 * np.log(x)), 0),
    "weibull_min": Law(lambda x, c: np.log(c) + xlogy(c - 1, x) - x**c, 0,
                       log_sf=lambda x, c: -(x**c)),
    "rayleigh": Law(lambda x: np.log(x) - x * x / 2, 0, log_sf=lambda x: -x * x / 2),
    "pareto": Law(lambda x, b: np.log(b) - (b + 1) * np.log(x), 1,
                  log_sf=lambda x, b: -b * np.log(x)),
    "vonmises": Law(lambda x, kappa: kappa * (np.cos(x) - 1) - np.log(2 * math.pi * i0e(kappa)),
                    valid=lambda kappa: kappa >= 0),
    "bernoulli": Law(lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p), 0, 1, valid=_is_share),
    "binom": Law(lambda k, n, p: _log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p), 0,
                 lambda n, p: n, valid=lambda n, p: _is_count(n) & _is_share(p),
                 **_beta_tails(_binomial_as_beta, turned=True)),
    "betabinom": Law(
        lambda k, n, a, b: _log_choose(n, k) + betaln(k + a, n - k + b) - betaln(a, b), 0,
        lambda n, a, b: n, valid=lambda n, a, b: _is_count(n) & _positive(a, b)),
    "poisson": Law(lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1), 0, valid=lambda mu: mu >= 0,
                   **_gamma_tails(lambda k, mu: (np.floor(k) + 1, mu), turned=True)),
    "nbinom": Law(lambda k, n, p: _log_choose(n + k - 1, k) + n * np.log(p) + xlog1py(k, -p), 0,
                  valid=lambda n, p: _positive(n, p) & (p <= 1),
                  **_beta_tails(lambda k, n, p: (n, np.floor(k) + 1, p))),
    "geom": Law(lambda k, p: xlog1py(k - 1, -p) + np.log(p), 1,
                log_sf=lambda k, p: np.floor(k) * np.log1p(-p), valid=lambda p: (p > 0) & (p <= 1)),
}  # fmt: skip


def _inside(law: Law, method: str, x: Any, shapes: list[Any]) -> Any:
    """Return a cumulative function within the support, from the nearest formula that there is."""
    if law.cdf and law.sf:
        tail = (law.cdf if "cdf" in method else law.sf)(x, *shapes)
        return np.log(tail) if method.startswith("log") else tail
    known: list[Any] = [one and one(x, *shapes) for one in (law.cdf, law.log_sf, law.log_cdf)]
    cdf, log_sf, log_cdf = known
    if cdf is None:
        cdf = -np.expm1(log_sf) if log_cdf is None else np.exp(log_cdf)
    if log_sf is None:
        log_sf = np.log1p(-cdf) if log_cdf is None else np.log(-np.expm1(log_cdf))
    log_cdf = np.log(cdf) if log_cdf is None else log_cdf
    return {"cdf": cdf, "logcdf": log_cdf, "sf": np.exp(log_sf), "logsf": log_sf}[method]


def univariate(frozen: Any, method: str, /, *values: Any, **options: Any) -> Any:
    """Return `frozen.method(*values, **options)`, for a law such as `scipy.stats.norm`."""
    discrete = hasattr(frozen, "pmf")
    shapes = (frozen.shapes or "").replace(",", " ").split()
    names = ["k", *shapes, "loc"] if discrete else ["x", *shapes, "loc", "scale"]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    usual = {"loc": 0.0, "scale": 1.0}
    bound = inspect.Signature(
        [
            inspect.Parameter(name, kind, default=usual.get(name, inspect.Parameter.empty))
            for name in names
        ]
    ).bind(*values, **options)
    bound.apply_defaults()
    given = [symbols(cast(one, float)) for one in bound.args]
    if not any(one.is_compiled for one in given):
        return entry_by_entry(getattr(frozen, method), given, float)
    law = LAWS.get(frozen.name)
    density = method.endswith(("pdf", "pmf"))
    if not law or not (density or law.cdf or law.log_sf or law.log_cdf):
        raise Untraceable(
            f"scipy.stats.{frozen.name}.{method} is not among the functions that are compiled. "
            "Write its formula"
        )
    x, *rest, loc, scale = given + [1.0] * discrete
    ends: Sequence[float]
    x = (x - loc) / scale
    low, high = (end(*rest) if callable(end) else end for end in (law.low, law.high))
    if density:
        found = law.log_density(x, *rest) - np.log(scale)
        ends = (-_INF, -_INF)
        found = where(x == np.floor(x), found, -_INF) if discrete else found
    else:
        found = _inside(law, method, x, rest)
        ends = (0.0, 1.0)[:: 1 if "cdf" in method else -1]
        ends = tuple(np.log(ends)) if method.startswith("log") else ends
    found = where(x < low, ends[0], found) if law.low != -_INF else found
    found = where(x > high, ends[1], found) if law.high != _INF else found
    found = where(law.valid(*rest) & (scale > 0), found + np.zeros(symbols(x).shape), math.nan)
    return np.exp(found) if method in ("pdf", "pmf") else found


def _log_multivariate_normal(x: Any, mean: Any = None, cov: Any = 1.0) -> Any:
    cov = symbols(cast(cov, float))
    size = (len(cov) if cov.ndim else 1) if mean is None else symbols(mean).size
    offsets = np.reshape(symbols(x), (-1, size)) - (0.0 if mean is None else symbols(mean))
    if cov.ndim < 2:
        terms = offsets**2 / cov + np.log(cov)
        return np.squeeze(-(np.sum(terms, 1) + size * (_LOG_2 + _LOG_PI)) / 2)
    if cov.graph is None and np.linalg.matrix_rank(cov.concrete()) < size:
        raise Untraceable("it is not compiled for a singular covariance")
    root = np.linalg.cholesky(cov)
    return np.squeeze(
        np.sum(_normal(np.linalg.solve(root, offsets.T)), 0) - np.sum(np.log(np.diag(root)))
    )


def _log_dirichlet(x: Any, alpha: Any) -> Any:
    x = symbols(x)
    alpha = symbols(alpha)
    if x.shape != alpha.shape:
        raise Untraceable("scipy.stats.dirichlet is only compiled for one whole point")
    return np.sum(xlogy(alpha - 1, x) - gammaln(alpha)) + gammaln(np.sum(alpha))


MULTIVARIATE: dict[str, Formula] = {
    "multivariate_normal": _log_multivariate_normal,
    "dirichlet": _log_dirichlet,
}
"""Their `logpdf`."""


def rule_of(owner: Any, method: str) -> Formula | None:
    """Return the formula for a method of a law, frozen or not, if there is one."""
    kind = type(owner).__name__
    name = kind.rpartition("_")[0]
    if name in MULTIVARIATE and method in ("logpdf", "pdf"):
        rule = MULTIVARIATE[name]
        keys = list(inspect.signature(rule).parameters)[1:] * kind.endswith("frozen")
        rule = functools.partial(rule, **{key: getattr(owner, key) for key in keys})
        return rule if method == "logpdf" else lambda *a, **named: np.exp(rule(*a, **named))
    if method not in METHODS:
        return None
    if hasattr(owner, "dist"):
        return lambda x: univariate(owner.dist, method, x, *owner.args, **owner.kwds)
    return functools.partial(univariate, owner, method) if hasattr(owner, "shapes") else None
