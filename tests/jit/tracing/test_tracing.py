"""Traced formulas, compiled, against NumPy and finite differences."""

import ctypes
import math

import numpy as np
import pytest
from helpers import own_spec, problem_of, statement_of
from scipy import special
from transcription import differences

from efpcli import InputError
from efpcli.jit.compiler import backend, elementary
from efpcli.jit.compiler.lanes import Function
from efpcli.jit.kernels.cloud import Cloud, from_packs, to_packs
from efpcli.jit.tracing.operations import OPERATIONS, numpy_function
from efpcli.problem.field.field import Field

WHOLE_LINE = np.concatenate(
    [np.geomspace(1e-30, 1e30, 1501), np.linspace(0, 12, 1500), np.linspace(12, 720, 500)]
)
POINTS = np.concatenate(
    [
        WHOLE_LINE,
        -WHOLE_LINE,
        1 + np.geomspace(1e-9, 1, 99),
        1 - np.geomspace(1e-9, 1, 99),
        [np.inf, -np.inf, np.nan],
    ]
)
ONE_ARGUMENT = [
    "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "arcsin", "arccos", "arctan",
    "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc", "expit",
]  # fmt: skip


def compiled(name, precision, *arguments):
    code = Function(symbol := f"test.{name}.{precision}", 2 + len(arguments), precision)
    count, out, *places = code.arguments
    with code.loop(0, count) as index:
        code.store(
            elementary.FUNCTIONS[name](*(code.load(one, index) for one in places)), out, index
        )
    address = backend.load(backend.object_code([code.finish()], symbol), symbol)
    packs = [to_packs(one, precision) for one in (arguments[0], *arguments)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (len(packs) + 1))(address)(
        len(packs[0]), *(one.ctypes.data for one in packs)
    )
    return from_packs(packs[0], len(arguments[0]))[:, 0]


def assert_right_to_rounding(name, precision, arguments, conditioning=1.0):
    arguments, limits = [one.astype(precision) for one in arguments], np.finfo(precision)
    with np.errstate(all="ignore"):
        exact = numpy_function(name)(*(one.astype(float) for one in arguments))
        found, rounded = compiled(name, precision, *arguments), exact.astype(precision)
        allowed = 8 * limits.eps * conditioning * abs(exact) + 4 * float(limits.tiny)
        right = (
            (abs(found - exact) <= allowed)
            | (found == rounded)
            | (np.isnan(found) & np.isnan(exact))
        )
    assert right.all(), [one[~right][:5] for one in (*arguments, found, exact)]


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("name", ONE_ARGUMENT)
def test_a_function_is_right_over_its_whole_range(name, precision):
    # In its tail, erfc magnifies the rounding of x² by that number.
    conditioning = (
        2 + np.minimum(np.nan_to_num(POINTS), 30).clip(0) ** 2 / 4 if name == "erfc" else 1.0
    )
    assert_right_to_rounding(name, precision, [POINTS], conditioning)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_functions_of_two_arguments(precision):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 4000)) * 10 ** rng.uniform(-3, 1, (2, 4000))
    a[:40], b[20:500] = 0, np.rint(b[20:500])
    assert_right_to_rounding("arctan2", precision, [a, b + 0.0])
    assert_right_to_rounding("power", precision, [a, b], 1 + abs(b * np.log(abs(a) + 1e-30)))


SPELT = [
    "gammaln", "gamma", "digamma", "log_ndtr", "ndtr", "log_expit", "logit", "i0", "i1", "sinc",
    "exprel", "erfcx", "i0e", "i1e",
]  # fmt: skip


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_special_function_is_right_to_its_stated_error(team, precision):
    x = np.concatenate([POINTS[(POINTS > -1e3) & (POINTS < 1e18)], np.linspace(-12, 0, 997)])
    x = x.astype(precision).astype(float)
    limits = np.finfo(precision)
    for name in SPELT:
        text = f"from scipy import special\ndef potential(x): return special.{name}(x[0])"
        with np.errstate(all="ignore"):
            found = evaluated(team, precision, x[:, None], text, temperature=0)[0]
            exact = getattr(special, name)(x)
            # An exponential magnifies the rounding of its exponent.
            size = np.maximum(abs(exact), 1)
            allowed = 100 * limits.eps * size * (1 + np.log(size) * (name != "gammaln"))
            wrong = (size < limits.max / 100) & ~(abs(found - exact) <= allowed)
        assert not wrong.any(), (name, x[wrong][:4], found[wrong][:4], exact[wrong][:4])


def evaluated(team, precision, x, text, **problem):
    """The compiled potential and its gradient."""
    built = statement_of(**own_spec(f"dimension = {x.shape[1]}\n{text}", problem)["problem"])
    field, cloud = Field(built.problem, precision, team), Cloud.of(x, precision)
    field.follow(cloud)
    energy, slope = field.potential(cloud, stiffness=0.0)
    return from_packs(energy, len(x))[:, 0], from_packs(slope, len(x)), built


FORMS = [
    "np.sin({})", "np.cos({})", "np.tanh({})", "np.arctan({})", "np.exp(-({}) ** 2)", "erf({})",
    "expit({})", "np.log1p(({}) ** 2)", "np.sqrt(1 + ({}) ** 2)", "abs({})", "np.arcsinh({})",
    "({} + {})", "({} - {})", "({} * {})", "({} / (2 + np.cos({})))", "np.maximum({}, {})",
    "np.clip({}, -0.5, 0.8)", "np.where({} > 0.1, {}, {})", "np.logaddexp({}, {})",
    "(1.5 + np.sin({})) ** np.tanh({})", "np.hypot({}, 1 + abs({}))", "np.cosh(np.sin({}))",
    "(1.0 * ((x[0] > {}) + (x[1] > {})))",
    "((3 * np.float64({})).astype(int) % 2 - (z[0] > 0) // 1)",
    "np.nan_to_num(np.log({} + 0.01), nan=0.3)", "np.fmax(np.sqrt({} + 0.01), 0.4)",
    "(np.maximum(x[3], x[3] * 1.0 + 0 * z[0]) + {})", "({} if z[1] > 0 else {})",
]  # fmt: skip
LEAVES = [
    "x[0]", "x[-1]", "z[2]", "0.7", "(x @ z)", "np.sum(x[::2] ** 2)", "np.linalg.norm(x - z)",
    "np.prod(x[:3])", "(x.reshape(3, 3) @ z[:3]).mean()", "np.max(x * z)", "scale",
]  # fmt: skip


def expression(rng, depth):
    if not depth:
        return rng.choice(LEAVES)
    form = str(rng.choice(FORMS))
    return form.format(*(expression(rng, depth - 1) for _ in range(form.count("{}"))))


@pytest.mark.parametrize("seed", range(16))
def test_a_random_expression_has_numpys_value_and_the_gradient_of_finite_differences(team, seed):
    rng, precision = np.random.default_rng(seed), ("float64", "float32")[seed % 4 == 0]
    text = "from scipy.special import erf, expit\ndef potential(x, z, *, scale=0.3):\n"
    text += f"    return {expression(rng, 3)} + {expression(rng, 2)} * x[1]"
    x = rng.normal(size=(20, 9)).astype(precision).astype(float)
    data = {"kind": "teacher", "inputs": 9, "train": 7}
    energy, slope, stated = evaluated(team, precision, x, text, data=data)

    @np.errstate(invalid="ignore")
    def direct(points):
        function = stated.file.module.potential
        return np.array(
            [np.mean([function(one, z) for z in stated.problem.data.train.z]) for one in points]
        )

    tolerance = {"float64": 1e-12, "float32": 2e-5}[precision]
    np.testing.assert_allclose(energy, direct(x), atol=tolerance * (1 + abs(energy).max()))
    np.testing.assert_allclose(
        slope, differences(direct, x, 1e-7), atol=(1e-6 + 10 * tolerance) * (1 + abs(slope).max())
    )


@pytest.mark.parametrize(
    "body",
    [
        "total = 0\n    for i in range(3):\n        total += x[i] ** (i + 1)\n    return total",
        "out = np.zeros(3)\n    out[:2] = x[1:] ** 2\n    out[2] += x[0]\n    return out "
        "@ TABLE[0]",
        "return math.sin(x[0]) + max(x[1], 0.0) + float(x[2]) + min(x)",
        "return np.mean([np.sin(x @ row) for row in TABLE]) + np.exp([x[0], x[1]]).sum()",
        "return np.einsum('i,ji,jk,k->', x, TABLE, TABLE, x) + np.trace(np.outer(x, x))",
        "return np.concatenate([np.diff(x), np.cumsum(x), np.roll(x, 1)]).var()",
        "return special.logsumexp(x) + special.softmax(x)[0] + np.polyval([1, 2, 3], x[0])",
        "return np.cross(x, TABLE[0]) @ TABLE[1] + np.linalg.norm(x, 1) + (x > 0) @ x",
    ],
    ids=range(8),
)
def test_what_people_write(team, body):
    text = "import math\nfrom scipy import special\nTABLE = np.arange(6).reshape(2, 3) ** 2 / 9\n"
    x = np.random.default_rng(0).normal(size=(9, 3))
    energy, slope, stated = evaluated(team, "float64", x, f"{text}def potential(x):\n    {body}")

    def direct(points):
        return np.array([*map(stated.file.module.potential, points)])

    np.testing.assert_allclose(energy, direct(x), atol=1e-12)
    np.testing.assert_allclose(slope, differences(direct, x), atol=1e-6)


def test_a_branch_that_is_not_taken_leaves_the_gradient_finite(team):
    text = "def potential(x): return np.where(x[0] > 0, np.sqrt(x[0]) * np.log(x[0]), 3 * x[0])"
    _, slope, _ = evaluated(team, "float32", np.array([[-2.0], [0.0], [1.0]]), text)
    np.testing.assert_allclose(slope[:, 0], [3, 3, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "value", "slope"),
    [("1 / {}", 0.1, 0.02), ("-np.log({})", -math.log(5) / 2, 0.1), ("-{}", -2.5, 0.5)],
)
def test_a_pair_at_distance_zero_counts_as_zero(team, formula, value, slope):
    text = f"def interaction(x, other): return {formula.format('np.linalg.norm(x - other)')}"
    energies, slopes, _ = evaluated(team, "float32", np.array([[0.0, 0], [3, 4]]), text)
    np.testing.assert_allclose(energies, value, rtol=1e-6)
    np.testing.assert_allclose(slopes, slope * np.array([[0.6, 0.8], [-0.6, -0.8]]), rtol=1e-5)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("while x[0] > 1: x = x / 2", "line 5: potential cannot be compiled.*np.where"),
        ("return special.ndtri(x[0])", "line 5.*ndtri is not among.*functional"),
        (
            "return np.linalg.eigh(np.outer(x, x))[1][0, 0]",
            "line 5.*only the eigenvalues",
        ),
        ("return np.sort(x, kind='stable')[0]", "line 5.*sort.*kind"),
        ("return x[0] * np.random.rand()", "other values than a call"),
        ("return x**2", "one number, not shape"),
        ("return x[7]", "line 5: IndexError"),
        ("return sum(np.sin(k * x[0]) for k in range(10**8))", "limit of 20,000 operations"),
    ],
    ids=range(8),
)
def test_what_cannot_be_traced_is_named(body, words):
    spec = own_spec(f"from scipy import special\ndimension = 2\ndef potential(x):\n    {body}")
    with pytest.raises(InputError, match=words):
        problem_of(**spec["problem"])


def test_every_primitive_has_its_vector_code():
    primitives = {name for name, operation in OPERATIONS.items() if operation.rule is None}
    assert primitives == elementary.FUNCTIONS.keys()
