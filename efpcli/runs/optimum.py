"""An optimum as files: in a directory of its own, beside a run, and in the cache."""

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
from efpcli.algorithms.start import starting_points
from efpcli.aliases import Array
from efpcli.certificates import exact, flow
from efpcli.certificates.search import USUAL_SECONDS, search
from efpcli.certificates.soundness import require_no_pole, require_numbers
from efpcli.compiler import cache
from efpcli.compiler.fingerprint import digest, of_sources
from efpcli.errors import InputError
from efpcli.fields.field import Field
from efpcli.frontend.building import build
from efpcli.frontend.causes import explained, require_every_row
from efpcli.frontend.checks.cases import require_same
from efpcli.frontend.identity import identity
from efpcli.frontend.statement import Statement
from efpcli.functionals.mean import mean_of
from efpcli.functionals.models.mixture import data_units
from efpcli.functionals.objective import Objective
from efpcli.functionals.problem import Problem
from efpcli.functionals.scores import Scorer
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.threads import ThreadTeam
from efpcli.numerics.weights import systematic
from efpcli.results.notices import noticed
from efpcli.results.optimum import Optimum, OptimumReport, PhaseRecord, is_warned
from efpcli.runs.fit_probe import make_fit_data
from efpcli.runs.options import Options, engine
from efpcli.runs.report import described, environment
from efpcli.spec.schema import ProblemSpec, Spec
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.files import (
    FORMAT,
    to_json,
    write_arrays,
    write_csv,
    write_json,
)
from efpcli.store.inputs import InputFiles, relative_paths

_DRAWS = 4096
"""Of an optimum, with which a run is compared, and from which one can start."""
_MOST_POINTS = 100_000
_NEGLIGIBLE = 1e-18
"""Of the greatest mass. Most of a grid has less, and need not be kept."""


def save_optimum(
    directory: Path,
    kind: str,
    report: OptimumReport,
    best: Optimum,
    stated: Statement | None = None,
) -> None:
    """Write the files of an optimum, whose `kind` is `exact` or `optimum`.

    Given its problem, it can predict. Beside a run, it only needs to be drawn.
    """
    arrays = dict(best.arrays)
    if stated:
        arrays["encoding"] = np.array(to_json(dataclasses.asdict(stated.problem.data.encoding)))
        report = report | cast(OptimumReport, described(stated))
    elif "atoms" not in report:
        del arrays["support"], arrays["masses"]
    if "atoms" in report:
        write_csv(directory / names.ATOMS, ["weight", *report["coordinates"]], report["atoms"])
    write_arrays(directory / names.MEASURES[kind], arrays)
    write_json(directory / names.REPORTS[kind], report)


def problem_key(stated: Statement) -> str:
    """Return a digest that is equal for specs that differ only in how they solve the problem."""
    problem = stated.problem
    model = problem.settings.model
    settings = problem.settings.model_dump_json(exclude={"data": True, "model": {"path", "files"}})
    code = InputFiles(Spec(problem=ProblemSpec(model=model, domain=problem.settings.domain))).files
    known = identity(stated)
    functions = known["functions"] if known else {}
    # Values alone can miss a change far away, so there the files' times count too.
    is_traced = all("graph" in function for function in functions.values())
    stamp = stated.code.file.stamp() if stated.code and not is_traced else None
    return digest(settings, problem.data.digest, list(code.values()), functions, stamp)


def _score(best: Optimum, problem: Problem, probe: Array, team: ThreadTeam) -> None:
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
    loss = Objective(problem, precision, team, data.validation)(cloud)
    best.final["validation_loss"] = loss + scorer.beyond_floor(cloud)
    best.scores = scorer.scores(cloud) if len(data.validation.z) else {}
    best.arrays["prediction"] = np.empty((0, 1))
    if problem.feature:
        f = mean_of(problem.feature, probe, precision, team)(cloud)
        best.arrays["prediction"] = data.encoding.in_units(f)
    is_atomic = problem.has_atoms
    if not is_atomic and weights.min() >= 0 and math.isclose(weights.sum(), 1, rel_tol=1e-6):
        # In their order, so that points which are related stay together.
        count = min(_DRAWS, len(points))
        best.arrays["draws"] = points[systematic(weights, count, np.random.default_rng(0))]
        best.arrays["means"] = Field(problem, precision, team).predict(cloud).copy()
    kept = (abs(weights) > _NEGLIGIBLE * abs(weights).max()) & bool(problem.feature or is_atomic)
    best.arrays |= {"support": points[kept], "masses": weights[kept]}
    if problem.is_mixture:
        train = Scorer(problem, data.train, precision, team)
        cases = len(data.train.z) if data.train.weights is None else data.train.weights.sum()
        best.final["log_likelihood"] = float(cases * train.scores(cloud)["log_likelihood"])
        best.notices += [] if is_atomic else train.lost_rows(cloud)


def find_optimum(
    kind: str, stated: Statement, probe: Array, team: ThreadTeam, seconds: float | None = None,
    seed: int = 0, afresh: bool = False, with_flow: bool = False, points: int | None = None,
) -> tuple[OptimumReport, Optimum]:  # fmt: skip
    """Solve or search for the optimum, unless the cache has it, and report on it.

    With `afresh` the cache is not read. It takes what is no worse than the usual search.
    """
    problem = stated.problem.in_numpy() if stated.problem.has_atoms else stated.problem
    name = f"{kind}-{digest(problem_key(stated), of_sources(), points)}.npz"
    start = time.perf_counter()
    kept = cache.read(name)
    if kept and not (afresh or with_flow):
        arrays = dict(np.load(io.BytesIO(kept)))
        best = Optimum(**json.loads(arrays.pop("record").item()) | {"arrays": arrays})
    else:
        if kind == "exact":
            best = exact.solve(problem, team, with_flow)
        else:
            best = search(problem, team, seconds, seed, points)
        _score(best, problem, probe, team)
        is_cut = any(one["code"] == "short_search" for one in best.notices)
        is_usual = not is_cut and (seconds or USUAL_SECONDS) >= USUAL_SECONDS
        if is_usual and not (kept and is_warned(best) and not seconds):
            record: dict[str, Any] = {"record": json.dumps(vars(best) | {"arrays": None})}
            record.update(best.arrays)
            with signals.postponed():
                content = io.BytesIO()
                np.savez(content, **record)
            cache.write(name, content.getvalue())
    # A warning about the split says nothing of V*.
    notes = (one for one in stated.notices if one["code"] != "absent_class")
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
        **noticed([*notes, *best.notices]),
        **environment(),  # type: ignore[typeddict-item]
    }
    if problem.has_atoms:
        origin, unit = data_units(problem.settings, problem.data.encoding, problem.dimension)
        best.arrays["units"] = unit
        x = origin + unit * best.arrays["support"]
        masses = best.arrays["masses"]
        if points:
            x = np.repeat(x, np.round(masses * points).astype(int), axis=0)
            masses = np.full(points, 1 / points)
        atoms = zip(masses.tolist(), x.tolist(), strict=True)
        report["atoms"] = [[mass, *problem.domain.spelt(point)] for mass, point in atoms]
        report["coordinates"] = problem.coordinates
    return report, best


def check(stated: Statement, options: Options) -> None:
    """Refuse a problem whose optimum the options ask for in vain."""
    if options.exact:
        exact.check_reach(stated.problem)
    if options.gap:
        require_no_pole(stated.problem)
        require_every_row(stated)
        require_numbers(stated.problem)


def _check_points(points: object, spec: Spec) -> None:
    if points is None:
        return
    if isinstance(points, bool) or not (
        isinstance(points, Integral) and 0 < int(points) <= _MOST_POINTS
    ):
        raise InputError(f"points must be a whole number from 1 to {_MOST_POINTS:,}, not {points}")
    if spec.problem.temperature:
        raise InputError(
            "points: equal masses have no finite entropy, so they need the temperature 0. Add "
            "--set problem.temperature=0"
        )


def into_directory(
    kind: str, source: SpecSource, options: Options, seconds: float | None = None,
    with_flow: bool = False, points: int | None = None,
) -> OptimumReport:  # fmt: skip
    """Do the work of `efp exact` or `efp optimum`, as `kind` says."""
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"seconds must be a number above 0, not {seconds}")
    spec = source.spec()
    _check_points(points, spec)
    points = points and int(points)
    path = None
    names.check_free(options.out, options.overwrite)
    with source.located():
        stated = build(spec.problem)
    problem = stated.problem
    with source.located(), explained(stated):
        require_same(stated, starting_points(spec, problem, spec.particles))
        if kind == "exact":
            exact.check_reach(problem, with_flow)
        require_every_row(stated)
        view, probe = make_fit_data(problem)
        with engine(options) as team:
            report, best = find_optimum(
                kind, stated, probe, team, seconds, spec.seed, kind == "optimum", with_flow, points
            )
            if with_flow:
                reach = np.abs(best.arrays["axes"]).max()
                path, report["flow"] = flow.integrate(spec, problem, float(reach), team)
    inputs = InputFiles(spec.changed({"problem": problem.settings.model_dump()}))
    report["name"] = spec.name
    with (
        names.claimed(options.out, f"{spec.name}-{kind}", options.overwrite) as directory,
        names.drafting(directory) as draft,
    ):
        report["directory"] = str(directory)
        report["relative_paths"] = relative_paths(spec, directory)
        inputs.save(draft)
        view.save(draft)
        if path:
            write_csv(draft / names.FLOW, path, np.array([*path.values()]).T.tolist())
        save_optimum(draft, kind, report, best, stated)
    return names.read_optimum(directory, kind)
