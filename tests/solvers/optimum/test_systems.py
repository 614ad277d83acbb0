"""Runs and optima of systems, against grids and closed forms that use none of the package."""

import numpy as np
import pytest
from helpers import codes, run, write

import efpcli
from benchmarks.known import joint
from efpcli import Measure, Problem, mean
from efpcli.numerics.steady import steady_state


@pytest.mark.parametrize("seed", range(len(joint.KINDS)))
def test_each_kind_is_right(seed):
    drawn = joint.draw(seed, in_own_units=False)
    best = efpcli.optimum(drawn.problem, threads=1)
    slack = 1e-5 * drawn.problem.temperature
    assert drawn.value <= best.final["upper"] + slack
    if joint.KINDS[seed] is joint.product:  # which is not convex
        assert best.final["lower"] is None and codes(best) == {"upper_end_only"}
    else:
        assert best.final["lower"] - slack <= drawn.value
    found = run(drawn.problem, {"algorithm": "mfl" if seed % 2 else "efp"}, gap=True)
    assert not joint.faults(drawn, best) and not joint.faults(drawn, found) and not found.warnings
    assert found.late["gap_lower"] - 2 * found.late["standard_error"] < 0
    assert best.plot()


@pytest.mark.parametrize("seed", [10, 17, 20, 24, 25, 31])
def test_no_unit_or_origin_changes_the_answer(seed):
    drawn = joint.draw(seed)
    found = run(drawn.problem)
    assert drawn.units.shift and not joint.faults(drawn, found) and not found.warnings
    allowed = 4 * found.late["standard_error"] + 0.02 * drawn.problem.temperature
    assert abs(found.late["free_energy"] - drawn.value) < allowed


@pytest.mark.parametrize("seed", [1072, 1080])
def test_constraints_that_are_nearly_parallel_get_their_own_multipliers(seed):
    drawn = joint.draw(seed)
    found = run(drawn.problem)
    assert not joint.faults(drawn, found) and not found.warnings and found.report["epoch"] < 80


@pytest.mark.parametrize("temperature", [0, 0.001, 0.1])
def test_a_matrix_game_has_the_value_of_its_programme(temperature):
    payoffs = np.array([[0, -1, 2], [3, 0, -1], [-1, 1, 0.0]])
    moves = {"kind": "points", "path": str(write("moves.csv", "move\n0\n1\n2"))}
    players = Measure("row", 1, domain=moves), Measure("column", 1, domain=moves, maximise=True)
    game = Problem(
        mean(lambda x, y: payoffs[int(x[0]), int(y[0])], *players), temperature=temperature
    )
    value = {0: 0.25, 0.001: 0.25000906, 0.1: 0.2521425}[temperature]  # by SciPy
    best = efpcli.optimum(game, threads=1)
    assert best.final["lower"] <= value <= best.final["upper"] < best.final["lower"] + 1e-5
    found = run(game)
    assert found.final["free_energy"] == pytest.approx(value, abs=1e-6) and not found.warnings


def test_a_game_on_intervals_is_mixed_at_the_temperature_0():
    """The hider takes both ends, and the seeker the middle."""
    unit = {"kind": "box", "low": 0, "high": 1}
    players = Measure("seeker", 1, domain=unit), Measure("hider", 1, domain=unit, maximise=True)
    best = efpcli.optimum(Problem(mean(lambda x, y: (x[0] - y[0]) ** 2, *players), temperature=0))
    assert best.final["lower"] <= 0.25 <= best.final["upper"] < 0.25 + 1e-4
    np.testing.assert_allclose(best.measures["hider"][1], 0.5, atol=0.01)


def _game():
    players = Measure("a", 1, domain="torus"), Measure("b", 1, domain="torus", maximise=True)
    payoff = mean(lambda x, y: np.sin(x[0] - y[0]) + np.cos(x[0]) / 2, *players)
    return Problem(payoff, temperature=0.1)


def test_players_that_circle_are_warned_and_the_remedy_calms_them():
    hasty = run(_game(), {"outer.step": 0.5, "outer.horizon": 150})
    assert "oscillates" in codes(hasty, "warning") and hasty.report["game_gap"]["gap_lower"] > 0
    assert "or set algorithm to auto" in hasty.warnings[0]
    for changes in ({"algorithm": "efp"}, {"algorithm": "mfl"}):
        calm = run(_game(), changes)
        assert not calm.warnings and calm.report["game_gap"]["gap"] < 0.3 * 0.1


def test_a_steady_state_is_found_where_the_flow_itself_spirals_slowly():
    turn = np.array([[-0.01, 1], [-1, -0.01]])
    end = steady_state(lambda u: turn @ np.sinh(u - [1, 2]), np.zeros(2), np.ones_like, 1e-9)
    np.testing.assert_allclose(end, [1, 2], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "value"), [("pursuit", -0.0579711), ("schools", 9.207936), ("budget", np.log(16 / 3))]
)
def test_the_gallery(name, value):
    best = efpcli.optimum(name, threads=1)
    assert best.final["lower"] - 1e-6 <= value <= best.final["upper"] + 1e-6 and not best.warnings
    assert best.learned.get("centre", 1.6043) == pytest.approx(1.6043, abs=0.03)
