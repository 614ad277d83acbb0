"""Every public function of NumPy, and each special one, agrees with NumPy or is refused by name."""

import contextlib
import io
import re
import types
import warnings

import numpy as np
import pytest
import scipy.special
from helpers import ROOT
from scipy import stats

from efpcli.jit.tracing.branches import every_way
from efpcli.jit.tracing.graph import PARTICLE, ROW, Graph, Untraceable, tabulate
from efpcli.jit.tracing.library import laws
from efpcli.jit.tracing.library.arrays import MOVING, MULTIPLYING, SPELT
from efpcli.jit.tracing.operations import OPERATIONS
from efpcli.jit.tracing.stand_ins import stand_in
from efpcli.jit.tracing.symbols import Traced, nodes_of, symbols

POINTS = np.array([
    [0.3, 0.7, 0.2, 0.9], [1.7, -2.4, 0.6, -0.35], [2.0, 2.0, 0.0, -1.0], [0.5, np.nan, 1.5, 0.25],
])  # fmt: skip
"""Within every range; of both signs; with ties and a zero; and with NaN."""
FORMS = {
    "vector": lambda x: (x,),
    "number": lambda x: (x[1],),
    "matrix": lambda x: (x.reshape(2, 2),),
    "booleans": lambda x: (x > 0.4,),
    "integers": lambda x: ((3 * x).astype(int),),
    "two vectors": lambda x: (x, x[::-1] + 0.5),
    "two matrices": lambda x: (x.reshape(2, 2), x.reshape(2, 2).T + 0.5),
    "two booleans": lambda x: (x > 0.4, x[::-1] > 0.25),
    "two integers": lambda x: ((7 * x).astype(int), (3 * x[::-1]).astype(int)),
    "a count": lambda x: (x.reshape(2, 2), 1),
    "a list": lambda x: ([x, x * x],),
    "three": lambda x: (x, x[::-1], x * x),
}
HARMFUL = re.compile(
    r"test|info|show_.*|(set|get)_?(err.*|buf.*|print.*|include)|save.*|load.*|gen?from.*|from.*"
    r"|tofile|dumps?|.*printoptions|empty.*|errstate|.*_zeros|resize|euler|bernoulli"
    r"|intersect1d|.*_roots|roots_.*"
)
"""They print, touch files or settings, read stale memory, are slow, or have no fixed shape."""
BEYOND_RANGE = ("betaln", "slogdet", "linspace", "xlogy")
"""At the poles of Γ; and in which parts of the result an argument that is NaN shows."""


def numbers(result):
    parts = result if isinstance(result, tuple | list) else [result]
    return [np.asarray(one) for one in parts]


def outcome(call, form, kind, points):
    """`agrees`, `refused`, or None where NumPy gives no real numbers for such arguments."""
    expected = {}
    for place, point in enumerate(POINTS[: min(points, 3 if "int" in form.__name__ else 4)]):
        with contextlib.suppress(Exception):
            parts = numbers(call(None, *form(point.copy())))
            if parts and all(one.dtype.kind in "biuf" for one in parts):
                expected[place] = parts
    if 0 not in expected:
        return None
    graph, kinds = Graph(), []
    leaves = graph.leaves("x", 4, kind)

    def flat():
        result = call(stand_in, *form(np.where(symbols(leaves) == 99, np.nan, symbols(leaves))))
        parts = [*map(symbols, result if isinstance(result, tuple | list) else [result])]
        kinds[:] = [(one.shape, one.dtype.kind) for one in parts]
        return np.concatenate([np.ravel(one) for one in parts])

    try:
        roots = list(nodes_of(graph, every_way(graph, flat)))
    except Untraceable as error:
        return f"refused: {error}"
    assert kinds == [(one.shape, one.dtype.kind) for one in expected[0]]
    for place, parts in expected.items():
        found = tabulate(roots, 1, x=np.nan_to_num(POINTS[place : place + 1], nan=99))[0]
        wanted = np.concatenate([one.ravel() for one in parts]).astype(float)
        np.testing.assert_allclose(found, wanted, 1e-9, 1e-12, err_msg=str(POINTS[place]))
    return "agrees"


for _name, _form in FORMS.items():
    _form.__name__ = _name


def walk(calls, kind=PARTICLE):
    """Try each call in each form. Returns the names of those that agreed."""
    agreed, faults = set(), []
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        for name, call in calls.items():
            for label, form in FORMS.items():
                try:
                    found = outcome(call, form, kind, 1 if name in BEYOND_RANGE else 4)
                    if found not in (None, "agrees"):
                        spelt = getattr(getattr(call, "function", None), "__name__", name)
                        assert re.search(f"{name}|{spelt}|np.where", found), found
                    agreed |= {name} if found == "agrees" else set()
                except Exception as error:
                    faults.append(f"{name}, {label}: {' '.join(repr(error).split()):.330}")
    assert not faults, "\n".join(faults)
    return agreed


def functions_of(module):
    def calling(function):
        def call(wrap, *values):
            return (wrap(function) if wrap else function)(*values)

        call.function = function
        return call

    return {
        name: calling(one)
        for name in dir(module)
        if not (name.startswith("_") or HARMFUL.fullmatch(name))
        and callable(one := getattr(module, name))
        and not isinstance(one, type | types.ModuleType)
    }


@pytest.mark.parametrize("kind", [PARTICLE, ROW], ids=["particle", "row"])
@pytest.mark.parametrize(
    ("module", "some"),
    [
        (np, {"sum", "nan_to_num", "array_equal", "fmax", "isclose", "sinc", "i0", "sort"}),
        (np.linalg, {"solve", "inv", "det", "slogdet", "cholesky", "norm"}),
        (scipy.special, {"gammaln", "digamma", "betaln", "xlog1py", "log_ndtr", "logsumexp"}),
    ],
    ids=["numpy", "linalg", "special"],
)
def test_a_function_agrees_or_is_refused(module, some, kind):
    agreed = walk(functions_of(module), kind)
    assert some <= agreed
    assert kind == PARTICLE or module is not scipy.special or {"ndtri", "comb", "jv"} <= agreed


def test_a_method_agrees_or_is_refused():
    def method(name):
        def call(wrap, first, *rest):
            found = getattr(first if isinstance(first, Traced | np.ndarray) else None, name)
            result = found(*rest) if callable(found) else found
            return first if result is None else result

        return call

    names = [name for name in dir(np.ndarray) if not (name[0] == "_" or HARMFUL.fullmatch(name))]
    assert {"sum", "dot", "T", "sort", "clip", "argmax"} <= walk(
        {one: method(one) for one in names}
    )


@pytest.mark.parametrize("name", laws.LAWS)
def test_a_law_is_scipys(name):
    law, rng, graph = getattr(stats, name), np.random.default_rng(0), Graph()
    discrete, count = hasattr(law, "pmf"), 3 + law.numargs
    table = rng.choice(
        [-1.0, 0, 1, 2, 3, 7, *rng.uniform(0, 1, 6), *rng.uniform(-3, 6, 4)], (3000, count)
    )
    leaves, tried = symbols(graph.leaves("x", count, PARTICLE)), 0
    for method in filter(lambda method: hasattr(law, method), laws.METHODS):
        width = count - discrete
        with contextlib.suppress(Untraceable), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = getattr(stand_in(law), method)(*leaves[:width]).nodes.item()
            wanted = getattr(law, method)(*table.T[:width])
            found = tabulate([root], len(table), x=table)[:, 0]
            # SciPy takes some logarithms of what has already underflowed.
            usual = ~(np.isneginf(wanted) & (found < -30)) & ~(
                np.isfinite(wanted) & (wanted < -600)
            )
            usual &= ~np.isnan(law.cdf(*table.T[:width])) | np.isnan(wanted)  # of no law at all
            np.testing.assert_allclose(found[usual], wanted[usual], 1e-6, 1e-11, err_msg=method)
            tried += 1
    assert tried >= 2


def test_the_manual_lists_what_can_be_traced():
    page = (ROOT / "docs/tracing.md").read_text()
    listed = set(
        re.findall(r"`([\w.]+)`", page.partition("## The functions")[2].partition("\n## ")[0])
    )
    known = {
        *OPERATIONS,
        *MOVING,
        *MULTIPLYING,
        *SPELT,
        *laws.LAWS,
        *laws.MULTIVARIATE,
        *laws.METHODS,
    }
    known = {name.rpartition(".")[2] for name in known} - {"larger", "smaller", "frozen"}
    assert {name for name in listed if "." not in name} == known
