"""An optimum as files: in a directory of its own, beside a run, and in the cache."""

import contextlib
import dataclasses
import io
import json
import math
import time
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np

from efpcli import signals
from efpcli.aliases import Array
from efpcli.data.tables.table import told_apart
from efpcli.errors import InputError, NotFinite, SettingError
from efpcli.frontend.building import build
from efpcli.frontend.causes import explained, require_every_row
from efpcli.frontend.checks.cases import ask_where_undefined, require_same
from efpcli.frontend.identity import identity
from efpcli.frontend.statement import Statement
from efpcli.jit.compiler import cache
from efpcli.jit.compiler.fingerprint import digest, of_sources
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.weights import systematic
from efpcli.problem.feasibility import require_feasible
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.problem.scores import Scorer
from efpcli.problem.terms.mean import mean_of
from efpcli.problem.terms.models.mixture import data_units
from efpcli.results.notices import noticed, refuse_doubts
from efpcli.results.optimum import OptimumReport, PhaseRecord, Solution, bounds_of, is_warned
from efpcli.results.report import of_measure, prefix_of
from efpcli.runs.by_running import by_running
from efpcli.runs.frozen import Frozen
from efpcli.runs.measuring.fit_probe import make_fit_data
from efpcli.runs.options import Options, engine
from efpcli.runs.plan import as_stated
from efpcli.runs.posterior import shrinkage
from efpcli.runs.report import described, environment
from efpcli.solvers.algorithms.start import starting_points
from efpcli.solvers.optimum import exact
from efpcli.solvers.optimum.games import check_reach
from efpcli.solvers.optimum.grids import flow
from efpcli.solvers.optimum.search import USUAL_SECONDS
from efpcli.solvers.optimum.soundness import endless_fall, require_no_pole, require_numbers
from efpcli.solvers.optimum.turns import find_optima
from efpcli.spec.frozen import files_frozen
from efpcli.spec.schema import ProblemSpec, Spec
from efpcli.spec.source import SpecSource
from efpcli.store import claiming
from efpcli.store import directory as names
from efpcli.store.files import (
    FORMAT,
    to_json,
    write_arrays,
    write_csv,
    write_json,
)
from efpcli.store.inputs import InputFiles, relative_paths

_DUST = 1e-20
"""In λ: what rounding leaves of an F that is 0, as that of a uniform law may be."""
_DRAWS = 4096
"""Of an optimum, with which a run is compared, and from which one can start."""
_PROBES = 512
"""They meet any region that holds a hundredth of the mass."""
_MOST_POINTS = 100_000
_NEGLIGIBLE = 1e-18
"""Of the greatest mass. Most of a grid has less, and need not be kept."""


def save_optimum(
    directory: Path,
    kind: str,
    report: OptimumReport,
    best: Solution,
    stated: Statement | None = None,
) -> None:
    """Write the files of an optimum, whose `kind` is `exact` or `optimum`.

    Given its problem, it can predict. Beside a run, it only needs to be drawn.
    """
    arrays = dict(best.arrays)
    if stated:
        arrays["encoding"] = np.array(to_json(dataclasses.asdict(stated.problem.data.encoding)))
        report = cast(OptimumReport, described(stated)) | report
    elif "atoms" not in report:
        del arrays["support"], arrays["masses"]
    if "atoms" in report:
        header = told_apart(["weight", *report["coordinates"]], (), [])
        write_csv(directory / names.ATOMS, header, report["atoms"])
    write_arrays(directory / names.MEASURES[kind], arrays)
    write_json(directory / names.REPORTS[kind], report)


def problem_key(stated: Statement) -> str:
    """Return a digest that is equal for specs that differ only in how they solve the problem."""
    problem = stated.problem
    model = stated.settings.model
    settings = [
        one.settings.model_dump_json(exclude={"data": True, "model": {"path", "files"}})
        for one in stated.system.problems
    ]
    code = InputFiles(Spec(problem=ProblemSpec(model=model, domain=stated.settings.domain))).files
    known = identity(stated)
    functions = known["functions"] if known else {}
    # Values alone can miss a change far away, so there the files' times count too.
    is_traced = all("graph" in function for function in functions.values())
    stamp = stated.file.stamp() if stated.file and not is_traced else None
    return digest(settings, problem.data.digest, list(code.values()), functions, stamp)


def _held_out_change(problem: MeasureProblem, cloud: Cloud, team: ThreadTeam) -> float:
    """Return by how much F rises on the validation rows, or NaN if there are none."""
    if not len(problem.data.validation.z):
        return math.nan
    of_rows = problem.with_terms(term for term in problem.terms if term.reads_rows)
    precision = cloud.packs.dtype.name
    train, held_out = (
        Objective(of_rows, precision, team, rows)(cloud)
        + Scorer(problem, rows, precision, team).beyond_floor(cloud)
        for rows in (problem.data.train, problem.data.validation)
    )
    return held_out - train


def _score(best: Solution, problem: MeasureProblem, probe: Array, team: ThreadTeam) -> None:
    """Measure an optimum on the validation rows and at the figures' probe, as a run is."""
    assert best.measure
    points, weights = best.measure
    data = problem.data
    best.measure = None
    cloud = Cloud.of(points, points.dtype, weights)
    precision = points.dtype.name
    mean = (weights @ problem.domain.embedded(points)).tolist()
    best.phases = best.phases or [PhaseRecord(free_energy=best.final["free_energy"], mean=mean)]
    scorer = Scorer(problem, data.validation, precision, team)
    best.final["validation_loss"] = _held_out_change(problem, cloud, team)
    best.scores = scorer.scores(cloud) if len(data.validation.z) else {}
    best.arrays["prediction"] = np.empty((0, 1))
    if problem.feature:
        f = mean_of(problem.feature, probe, precision, team)(cloud)
        best.arrays["prediction"] = data.encoding.in_units(f)
    is_atomic = problem.has_atoms
    if problem.domain.period and problem.dimension == 1 and not problem.reference_term:
        on_train = Objective(problem, precision, team)
        turned = Cloud.of(problem.domain.confined(points + 1.0), points.dtype, weights)
        is_same = math.isclose(on_train(turned), on_train(cloud), rel_tol=1e-5, abs_tol=1e-12)
        best.arrays["turns_freely"] = np.array(is_same)
    if not is_atomic and weights.min() >= 0 and math.isclose(weights.sum(), 1, rel_tol=1e-6):
        # In their order, so that points which are related stay together.
        count = min(_DRAWS, len(points))
        best.arrays["draws"] = points[systematic(weights, count, np.random.default_rng(0))]
    is_wanted = bool(problem.feature or is_atomic or "draws" not in best.arrays)
    kept = (abs(weights) > _NEGLIGIBLE * abs(weights).max()) & is_wanted
    best.arrays |= {"support": points[kept], "masses": weights[kept]}
    if problem.likelihood:
        train = Scorer(problem, data.train, precision, team)
        cases = len(data.train.z) if data.train.weights is None else data.train.weights.sum()
        best.final["log_likelihood"] = float(cases * train.scores(cloud)["log_likelihood"])
        best.notices += [] if is_atomic else train.lost_rows(cloud)
        best.arrays |= shrinkage(problem, points[kept].astype(float), weights[kept])


def _searched(
    stated: Statement, team: ThreadTeam, seconds: float | None, seed: int, points: int | None
) -> list[Solution]:
    """Search on points, and where those fail by a run."""
    system = stated.system
    require_numbers(stated.problem)
    optima = None
    with contextlib.suppress(exact.GridLost):
        optima = find_optima(system, team, seconds, seed, points)
    if optima and (stated.problem.has_atoms or not is_warned(optima[0]) or not system.is_plain):
        return optima
    with system.at_start():
        ran = by_running(stated, team, seconds, seed)
    return min(optima or ran, ran, key=lambda found: np.ptp(bounds_of(found[0].final)))


def _found(
    kind: str, stated: Statement, probe: Array, team: ThreadTeam, seconds: float | None, seed: int,
    with_flow: bool, points: int | None,
) -> Solution:  # fmt: skip
    """Find and score the optimum, with the arrays of all its measures."""
    system = stated.system
    require_feasible(system)
    for problem in system.problems:
        ask_where_undefined(stated.parts_of(problem), _within_reach(problem))
    draws = stated.problem.reference.sample(np.random.default_rng(0), _PROBES)
    endless = endless_fall(stated.problem, draws, team) if stated.problem.temperature else []
    try:
        if kind == "exact":
            optima = [exact.solve(stated.problem, team, with_flow)]
        else:
            optima = _searched(stated, team, seconds, seed, points)
    except np.linalg.LinAlgError as error:
        raise NotFinite(f"the search met numbers that are not finite ({error})") from None

    except NotFinite:
        if endless:
            raise SettingError("problem.model", endless[0]["text"].rstrip(".")) from None
        raise
    best = optima[0]
    if endless:
        best.notices, best.phases = endless, []
        best.final |= {"lower": None, "lower_basis": "none: V^σ falls without end"}
    for problem, found in zip(system.problems, optima, strict=True):
        ask_where_undefined(stated.parts_of(problem), _within_reach(problem, found.measure))
        inputs = make_fit_data(problem)[1] if problem.place else probe
        _score(found, problem.in_numpy() if problem.has_atoms else problem, inputs, team)
        best.arrays |= {prefix_of(problem.place) + key: one for key, one in found.arrays.items()}
    change = best.final["validation_loss"] or 0.0
    best.final["validation_loss"] = best.final["train_loss"] + system.members[0].sign * change
    return best


def _within_reach(problem: MeasureProblem, measure: tuple[Array, Array] | None = None) -> Array:
    """Draw points of the kind that a search meets: up to ten widths from g, or from a measure."""
    rng = np.random.default_rng(0)
    if measure is None:
        draws = problem.reference.sample(rng, _PROBES)
    else:
        draws = measure[0][systematic(abs(measure[1]) / abs(measure[1]).sum(), _PROBES, rng)]
    centre = draws.mean(axis=0)
    stretched = centre + (draws - centre) * np.geomspace(1, 10, _PROBES)[:, None]
    return np.vstack([draws, problem.domain.projected(stretched)])


def _atoms(
    problem: MeasureProblem, arrays: dict[str, Array], points: int | None
) -> list[list[Any]]:
    """List an optimum's atoms in the user's units: each weight, and then the coordinates."""
    origin, unit = data_units(problem.settings, problem.data.encoding, problem.dimension)
    x = origin + unit * arrays["support"]
    masses = arrays["masses"]
    if points:
        x = np.repeat(x, np.round(masses * points).astype(int), axis=0)
        masses = np.full(points, 1 / points)
    atoms = zip(masses.tolist(), x.tolist(), strict=True)
    return [[mass, *problem.domain.spelt(point)] for mass, point in atoms]


def find_optimum(
    kind: str, stated: Statement, probe: Array, team: ThreadTeam, seconds: float | None = None,
    seed: int = 0, afresh: bool = False, with_flow: bool = False, points: int | None = None,
) -> tuple[OptimumReport, Solution]:  # fmt: skip
    """Solve or search for the optimum, unless the cache has it, and report on it.

    With `afresh` the cache is not read. It takes what is no worse than the usual search.
    """
    problem = stated.problem
    name = f"{kind}-{digest(problem_key(stated), of_sources(), points)}.npz"
    start = time.perf_counter()
    kept = cache.read(name)
    if kept and not (afresh or with_flow):
        arrays = dict(np.load(io.BytesIO(kept)))
        best = Solution(**json.loads(arrays.pop("record").item()) | {"arrays": arrays})
    else:
        with stated.system.at_start():
            best = _found(kind, stated, probe, team, seconds, seed, with_flow, points)
        is_cut = any(one["code"] == "short_search" for one in best.notices)
        is_usual = not is_cut and (seconds or USUAL_SECONDS) >= USUAL_SECONDS
        if is_usual and not (kept and is_warned(best) and not seconds):
            record: dict[str, Any] = {"record": json.dumps(vars(best) | {"arrays": None})}
            record.update(best.arrays)
            with signals.postponed():
                content = io.BytesIO()
                np.savez(content, **record)
            cache.write(name, content.getvalue())
    figures = cast(dict[str, Any], best.final)
    for key in ("train_loss", "free_energy", "lower", "upper"):
        if figures.get(key) and abs(figures[key]) < _DUST * problem.temperature:
            figures[key] = 0.0
    report: OptimumReport = {
        "format": FORMAT,
        "status": "finished",
        "directory": "",
        "name": kind,
        "final": best.final,
        "phases": best.phases,
        "scores": best.scores,
        "scored_on": "validation",
        "data_hash": problem.data.digest,
        "seconds": {"total": time.perf_counter() - start},
        **noticed([*stated.notices, *best.notices]),
        **environment(),  # type: ignore[typeddict-item]
    }
    report |= cast(OptimumReport, best.joint)
    if stated.measures:
        report["measures"] = [record.copy() for record in stated.measures]
    for place, member in enumerate(stated.system.problems):
        if not member.has_atoms:
            continue
        units = data_units(member.settings, member.data.encoding, member.dimension)[1]
        best.arrays[f"{prefix_of(place)}units"] = units
        atoms = _atoms(member, of_measure(best.arrays, place), points)
        if place:
            report["measures"][place]["atoms"] = atoms
        else:
            report["atoms"] = atoms
            report["coordinates"] = member.coordinates
    return report, best


def _require_exact(stated: Statement, with_flow: bool = False) -> None:
    if not stated.system.is_plain:
        reason = "a grid holds one measure, with no constraints and nothing learned. Use --gap or"
        raise SettingError("problem.model", f"{reason} `efp optimum`")
    exact.check_reach(stated.problem, with_flow)


def check(stated: Statement, options: Options) -> None:
    """Refuse a problem whose optimum the options ask for in vain."""
    if options.exact:
        _require_exact(stated)
    if options.gap:
        check_reach(stated.system)
        require_no_pole(stated.problem)
        require_every_row(stated)
        require_numbers(stated.problem)


def _check_points(points: object, stated: Statement) -> None:
    if points is None:
        return
    if isinstance(points, bool) or not (
        isinstance(points, Integral) and 0 < int(points) <= _MOST_POINTS
    ):
        raise InputError(f"points must be a whole number from 1 to {_MOST_POINTS:,}, not {points}")
    if not stated.system.is_plain:
        raise InputError(
            "points: equal masses are for one measure, with no constraints or learning"
        )
    if stated.problem.temperature:
        raise InputError(
            "points: equal masses have no finite entropy, so they need the temperature 0. Add "
            "--set problem.temperature=0"
        )


def _add_metrics(report: Any, arrays: dict[str, Array], stated: Statement) -> None:
    """Give the user's `metrics` the optimum: its atoms, or else draws of equal weight."""
    points = arrays.get("draws", arrays.get("support"))
    if stated.metrics and stated.system.is_plain and points is not None:
        weights = np.full(len(points), 1 / len(points)) if "draws" in arrays else arrays["masses"]
        found = stated.measured(points, weights, frozenset(report["final"]))
        report["final"] |= found
        report["metrics"] = list(found)


def stated_for_optimum(
    source: SpecSource, stated: Statement | None = None
) -> tuple[Spec, Statement]:
    """Build a spec's problem, which is all that an optimum needs to be sound."""
    spec = source.spec()
    with source.located():
        stated = stated or build(spec.problem)
    refuse_doubts(stated.notices)
    return as_stated(spec, stated), stated


@files_frozen()
def into_directory(
    kind: str, source: SpecSource, options: Options, seconds: float | None = None,
    with_flow: bool = False, points: int | None = None, frozen: Frozen | None = None,
) -> OptimumReport:  # fmt: skip
    """Do the work of `efp exact` or `efp optimum`, as `kind` says.

    A study's optimum is of a `frozen` problem, and gets the user's metrics.
    """
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"seconds must be a number above 0, not {seconds}")
    source.spec()
    path = None
    claiming.check_free(options.out, options.overwrite)
    with engine(options) as team:
        spec, stated = stated_for_optimum(source)
        inputs = InputFiles(spec)
        if frozen:
            frozen.require(spec, stated)
        problem = stated.problem
        _check_points(points, stated)
        points = points and int(points)
        with source.located(), explained(stated):
            for one in stated.system.problems:
                require_same(stated.parts_of(one), starting_points(spec, one, spec.particles))
            if kind == "exact":
                _require_exact(stated, with_flow)
            require_every_row(stated)
            view, probe = make_fit_data(problem)
            report, best = find_optimum(
                kind, stated, probe, team, seconds, spec.seed, kind == "optimum", with_flow, points
            )
            if with_flow:
                reach = np.abs(best.arrays["axes"]).max()
                path, report["flow"] = flow.integrate(spec, problem, float(reach), team)
            if frozen:
                _add_metrics(report, best.arrays, stated)
    report["name"] = spec.name
    with claiming.claimed(options.out, f"{spec.name}-{kind}", options.overwrite) as directory:
        report["directory"] = str(directory)
        report["relative_paths"] = relative_paths(spec, directory)
        with claiming.drafting(directory, inputs.originals) as draft:
            inputs.save(draft)
            view.save(draft)
            if path:
                write_csv(draft / names.FLOW, path, np.array([*path.values()]).T.tolist())
            save_optimum(draft, kind, report, best, stated)
        claiming.conclude(directory, True, options.observer.say)
    return names.read_optimum(directory, kind)
