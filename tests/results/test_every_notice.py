"""Each notice is drawn by its cause, and not by the same case without that cause."""

import contextlib
from typing import get_args
from unittest import mock

import numpy as np
import openpyxl
import pytest
from helpers import TINY, own_spec, problem_of, run, statement_of, tiny, write

import efpcli
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.results.notices import Code
from efpcli.runs.verdicts.errors import above_optimum, below_optimum
from efpcli.solvers.optimum import exact
from efpcli.store import migrations

ROWS = [f"{k % 7 + 0.5},{'pq'[k % 2]},{k * k % 11 + 0.25}" for k in range(30)]
CLEAN = "\n".join(["a,kind,y", *ROWS, ""])
NORMAL = "def feature(x, z): return np.exp(-((z[0] - x[0]) ** 2) / 2)\n"
BOWL = "def potential(x): return np.sum(x**2)\n"
COUNTS = "k\n1\n2\n4\n0\n"
BRIEF = {"particles": 200, "outer.horizon": 2}


def table(text=CLEAN, encoding="utf-8", **data):
    write("t.csv", text, encoding)
    return statement_of(data={"kind": "csv", "path": "t.csv", "target": "y"} | data).notices


def edited(old, new, **data):
    """The case of a table in which one text stands for another."""
    return lambda bad: table(CLEAN.replace(old, new, 1) if bad else CLEAN, **data)


def with_column(name, value, **data):
    rows = [f"{row},{value(k)}" for k, row in enumerate(ROWS)]
    return table("\n".join([f"a,kind,y,{name}", *rows]), **data)


def own(text, rows=None, dimension=1, **problem):
    if rows:
        write("t.csv", rows)
        data = {"kind": "csv", "path": "t.csv", "validation": 0, "standardize": False}
        problem["data"] = data | problem.get("data", {})
    return own_spec(f"dimension = {dimension}\n{text}", {"temperature": 1} | problem)


def model(*arguments, **options):
    return statement_of(**own(*arguments, **options)["problem"]).notices


def ran(text, changes=None, **options):
    return run(own(text, **options), BRIEF | (changes or {})).notices


def searched(text, seconds=None, **options):
    return efpcli.optimum(own(text, **options), seconds=seconds, threads=1).notices


def other_sheets(bad):
    book = openpyxl.Workbook()
    for line in CLEAN.split():
        book.active.append(line.split(","))
    if bad:
        book.create_sheet("more").append([1])
    book.save("t.xlsx")
    return table(path="t.xlsx")


def unseen_labels(bad):
    write("v.csv", CLEAN.replace(",p,", ",r,") if bad else CLEAN)
    return table(validation="v.csv")


def absent_class(bad):
    write("v.csv", CLEAN.replace(",q,", ",p,") if bad else CLEAN)
    return table(validation="v.csv", target="kind")


def not_traced(bad):
    loop = "    while x[0] > 1e9 + z[0]:\n        x = x / 2\n" if bad else ""
    feature = f"def feature(x, z):\n{loop}    return x[0] * z[0]\n"
    return model(f"{feature}def feature_gradient(x, z): return z * 1.0", data="sine")


def file_left_behind(bad):
    path = write(".hidden/scale.txt" if bad else "scale.txt", "2").absolute()
    return model(f"SCALE = np.loadtxt({str(path)!r})\n{BOWL}")


def ends_disagree(bad):
    with mock.patch("efpcli.runs.verdicts.convergence.large", lambda *_: 0 if bad else 1):
        return searched(BOWL, dimension=4)


def unsound_search(bad):
    m = efpcli.Measure("m", 1)
    problem = efpcli.Problem(0, constraints=[efpcli.mean(np.sum, m) >= 1])
    with mock.patch("efpcli.solvers.optimum.turns._OUTER_ROUNDS", 1 if bad else 40):
        return efpcli.optimum(problem, threads=1).notices


def short_search(bad):
    late = mock.patch("efpcli.solvers.optimum.atomic.rounds.stopwatch", lambda: np.inf)
    with late if bad else contextlib.nullcontext():
        return searched(BOWL, 1000, temperature=0)


def coarse_grid(bad):
    ripples = own(f"def potential(x): return np.sum(np.cos({40 if bad else 1} * x))")
    with mock.patch.dict("efpcli.solvers.optimum.grids.phases._COUNTS", {1: (60, 70, 110)}):
        return exact.solve(problem_of(**ripples["problem"]), ThreadTeam(1)).notices


def steps(step, sampler="ula", **more):
    return {"inner.sampler": sampler, "inner.step": step, "inner.horizon": 5 * step,
            "outer.step": 0.2, "outer.horizon": 30} | more  # fmt: skip


HEAT = {"inner.sampler": "underdamped", "inner.batch": 2, "algorithm": "mfl", "outer.horizon": 20}
CASES = {
    "lines_skipped": edited("a,kind", "A title\na,kind"),
    "comments_read": lambda bad: table(
        "kind,y\n" + "".join(f"{'#M' if bad and k == 9 else 'LS'[k % 2]},{k}\n" for k in range(30))
    ),
    "no_header": lambda bad: table("6,9\n3,5\n4,1\n7,7\n", target="2") if bad else table(),
    "legacy_encoding": lambda bad: table(CLEAN.replace("kind", "é"), "cp1252" if bad else "utf-8"),
    "repeated_name": lambda bad: with_column("a" if bad else "b", lambda k: k % 5),
    "other_sheets": other_sheets,
    "missing_target": edited(",1.25\n", ",NA\n"),
    "missing_values": edited("1.5,", "NA,"),
    "unseen_labels": unseen_labels,
    "columns_left_out": lambda bad: with_column("id" if bad else "b", lambda k: k),
    "constant_column": lambda bad: with_column("b", lambda k: 1 if bad else k, features=["a", "b"]),
    "suspect_value": edited("1.5,", "-9999,"),
    "similar_labels": edited(",p,", ",P,"),
    "absent_class": absent_class,
    "rows_left_out": lambda bad: model(NORMAL, COUNTS + ("NA\n" if bad else "3\n")),
    "not_traced": not_traced,
    "formula_differs": lambda bad: ran(
        "def potential(x):\n"
        f"    is_call = {bad} and 'ndarray' in str(type(x)) and x[0] > 8\n"
        "    return (x[0] - 40) ** 2 + (100.0 if is_call else 0.0)",
        {"outer.horizon": 20},
    ),
    "unquoted_text": lambda bad: model(
        "def potential(x, *, release='1.0'): return x[0] ** 2",
        model={
            "kind": "python",
            "path": "own.py",
            "parameters": {"release": 1.1 if bad else "1.1"},
        },
    ),
    "shared_variable": lambda bad: model(
        "from efpcli import Measure, Problem, mean\nm = Measure('m', 2)\n"
        f"problem = Problem(sum(mean(lambda x{'' if bad else ', k=k'}: x[k], m) for k in (0, 1)))"
    ),
    "misspelt_function": lambda bad: model(
        f"{BOWL}{'intial' if bad else 'initial'} = lambda r, n: 0"
    ),
    "unused_function": lambda bad: model(f"{BOWL}def draw(): pass\n" + ("" if bad else "draw()")),
    "file_left_behind": file_left_behind,
    "diverged": lambda bad: ran(BOWL, steps(10 if bad else 0.01)),
    "oscillates": lambda bad: run("sine-paper" if bad else "flow").notices,
    "unstable": lambda bad: ran(
        BOWL, steps(0.66 if bad else 0.01, initial_std=0.6, particles=4000)
    ),
    "not_settled": lambda bad: ran(BOWL, {"outer.horizon": 0.4 if bad else 60}),
    "low_acceptance": lambda bad: ran(BOWL, steps(5 if bad else 0.1, "mala")),
    "overheated": lambda bad: tiny(HEAT | {"problem.temperature": 1e-5 if bad else 1}).notices,
    "frozen": lambda bad: ran(BOWL, steps(1e-12 if bad else 0.01)),
    "step_bias": lambda bad: ran(BOWL, steps(0.15 if bad else 0.01)),
    "unfelt_jump": lambda bad: ran(
        "def potential(x): return np.where(x[0] > 0, 1.0, 0.0)",
        steps(0.02, "ula" if bad else "mala"),
    ),
    "rounding": lambda bad: ran(
        f"def potential(x): return x[0] ** 2 + {1e7 if bad else 1}",
        steps(0.01, precision="float32"),
    ),
    "off_equilibrium": lambda bad: ran(
        BOWL,
        steps(
            0.02,
            "underdamped",
            **{"inner.friction": 1e-9 if bad else 1, "initial_std": 0.7, "particles": 2000},
        ),
    ),
    "no_entropy": lambda bad: tiny({"particles": 1 if bad else 50, "algorithm": "mfl"}).notices,
    "worse_than_trivial": lambda bad: ran(
        "def feature(x, z): return x[0] * z[0]",
        {"algorithm": "auto", "outer.horizon": "auto"},
        rows="a,y\n1,101\n2,199\n3,302\n",
        data={"target": "y"},
        temperature=1e4 if bad else 1e-2,
    ),
    "lost_rows": lambda bad: ran(
        NORMAL, {"outer.jumps": 0}, rows=COUNTS + ("500\n" if bad else "")
    ),
    "none_converged": lambda bad: (
        efpcli.compare(
            "mfl",
            spec=own(BOWL),
            overrides={"inner.horizon": 1e-4 if bad else 0.2, "outer.horizon": 30},
            tune={"inner.step": [1e-5, 2e-5] if bad else [0.01, 0.02]},
            seeds=1,
            workers=1,
        ).notices
    ),
    "plain_descent": lambda bad: ran(BOWL, temperature=0 if bad else 1),
    "coarse_grid": coarse_grid,
    "short_search": short_search,
    "constraint_broken": lambda bad: (
        run(
            efpcli.Problem(
                0, constraints=[efpcli.mean(np.sum, efpcli.Measure("m", 1)) >= (9 if bad else -9)]
            ),
            BRIEF | {"inner.step": 0.01, "inner.horizon": 0.01, "outer.step": 0.1},
        ).notices
    ),
    "undefined_points": lambda bad: searched(
        "def potential(x): return -np.sin(x[0]) / x[0]",
        temperature=0,
        domain={"kind": "box", "low": 0 if bad else 1, "high": 2},
    ),
    "ends_disagree": ends_disagree,
    "unsound_search": unsound_search,
    "upper_end_only": lambda bad: searched(
        f"{BOWL}def interaction(x, y): return {-1 if bad else 1} * x[0] * y[0]", temperature=0
    ),
    "below_optimum": lambda bad: below_optimum(
        {
            "status": "finished",
            "temperature": 1,
            "late": {"gap_upper": -1 if bad else 0, "standard_error": 0.01, "free_energy": 0},
        }
    ),
    "above_optimum": lambda bad: above_optimum(
        {
            "directory": "run",
            "temperature": 1,
            "final": {"settled": True, "gap_lower": 1 if bad else 0.01},
        },
        True,
    ),
    "no_least_value": lambda bad: searched(
        f"def potential(x): return np.exp(-x[0]) + {0 if bad else 1} * x[0] ** 2", temperature=0
    ),
    "ignored_key": lambda bad: (
        efpcli.sweep(
            "sine", {"problem.huber_delta" if bad else "particles": [20]}, overrides=TINY, workers=1
        ).notices
    ),
    "tuned_at_an_end": lambda bad: (
        efpcli.compare(
            "mfl",
            spec=own_spec(
                "dimension = 1\ndef potential(x): return x[0] ** 2 / 2",
                {"temperature": 1},
                initial_std=30,
                inner={"horizon": 2},
                outer={"step": 1, "horizon": 20},
            ),
            tune={"inner.step": [0.0002, 0.02] + ([] if bad else [0.9])},
            seeds=1,
        ).notices
    ),
    "indistinct": lambda bad: (
        efpcli.compare(
            "efp", "efp:particles=151" if bad else "efp:initial_std=9", overrides=TINY, threads=1
        ).notices
    ),
    "uncoded": lambda bad: migrations.report(
        {"format": 2, "warnings": ["Something" if bad else "The run has not settled"]}
    )["notices"],
}


@pytest.mark.parametrize("code", get_args(Code))
def test_it_is_drawn_by_its_cause_and_not_without(code):
    drawn, spared = ({one["code"] for one in CASES[code](bad)} for bad in (True, False))
    assert code in drawn and code not in spared
