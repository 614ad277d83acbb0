"""An optimum as files: in a directory of its own, beside a run, and in the cache."""

import io
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from efpcli import signals
from efpcli.aliases import Array
from efpcli.compiler import cache
from efpcli.compiler.fingerprint import digest, of_sources
from efpcli.errors import InputError
from efpcli.fields.mean import FeatureMean
from efpcli.fields.objective import Objective
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.threads import ThreadTeam
from efpcli.optimum import exact, flow
from efpcli.optimum.search import USUAL_SECONDS, check_searchable, search
from efpcli.problems.problem import Problem
from efpcli.runs.fit_probe import make_fit_data
from efpcli.runs.options import Options, engine
from efpcli.runs.report import environment
from efpcli.spec.schema import ProblemSpec, Spec
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.files import (
    FORMAT,
    Record,
    read_arrays,
    read_json,
    to_json,
    write_arrays,
    write_csv,
    write_json,
)
from efpcli.store.inputs import InputFiles


@dataclass
class Solution:
    """An optimum, measured as a run is."""

    kind: str
    """`exact` or `optimum`."""
    report: Record
    arrays: dict[str, Any]

    @classmethod
    def load(cls, directory: Path, kind: str) -> Self:
        return cls(
            kind,
            read_json(directory / names.REPORTS[kind]),
            read_arrays(directory / names.MEASURES[kind]),
        )

    def save(self, directory: Path) -> None:
        write_arrays(directory / names.MEASURES[self.kind], self.arrays)
        write_json(
            directory / names.REPORTS[self.kind], self.report | {"directory": str(directory)}
        )


def problem_key(problem: Problem) -> str:
    """Equal for specs that differ only in how they solve the problem."""
    model = problem.settings.model
    settings = problem.settings.model_dump_json(exclude={"data": True, "model": {"path", "files"}})
    code = InputFiles(Spec(problem=ProblemSpec(model=model))).files
    return digest(settings, problem.data.digest, list(code.values()), problem.signature())


def _measured(
    kind: str,
    problem: Problem,
    cloud: Cloud,
    team: ThreadTeam,
    final: Record,
    arrays: dict[str, Array],
    warnings: list[str],
) -> Solution:
    data, precision, probe = problem.data, cloud.packs.dtype.name, make_fit_data(problem)[1]
    validation = Objective(problem, data.validation, precision, team)
    prediction = data.encoding.in_units(FeatureMean(problem.model, probe, precision, team)(cloud))
    report: Record = {
        "format": FORMAT,
        "status": "finished",
        "final": final | {"validation_loss": validation(cloud)},
        "scores": validation.scores(cloud) if len(data.validation.z) else {},
        "scored_on": "validation",
        "notes": problem.notes,
        "warnings": warnings,
        "data_hash": data.digest,
    }
    return Solution(
        kind, json.loads(to_json(report | environment())), arrays | {"prediction": prediction}
    )


def _cached(
    kind: str, problem: Problem, find: Callable[[], Solution], read: bool = True, write: bool = True
) -> Solution:
    name, start = f"{kind}-{digest(problem_key(problem), of_sources())}.npz", time.perf_counter()
    if read and (kept := cache.read(name)):
        arrays = dict(np.load(io.BytesIO(kept)))
        solution = Solution(kind, json.loads(arrays.pop("report").item()), arrays)
        solution.report["notes"] = problem.notes
    else:
        solution, content = find(), io.BytesIO()
        if write:
            with signals.postponed():
                np.savez(content, **solution.arrays, report=json.dumps(solution.report))
            cache.write(name, content.getvalue())
    solution.report["seconds"] = {"total": time.perf_counter() - start}
    return solution


def exact_solution(problem: Problem, team: ThreadTeam) -> Solution:
    def find() -> Solution:
        best = exact.solve(problem, team)
        final = {
            "train_loss": best.train_loss,
            "entropy": best.entropy,
            "entropy_method": best.method,
            "free_energy": best.train_loss + problem.settings.temperature * best.entropy,
            "error_estimate": best.error,
        }
        arrays = {"axes": best.axes, "density": best.density, "stiffness": np.array(best.stiffness)}
        return _measured("exact", problem, best.cloud(), team, final, arrays, best.warnings)

    return _cached("exact", problem, find)


def searched_solution(
    problem: Problem, team: ThreadTeam, seconds: float | None = None, seed: int = 0
) -> Solution:
    """With `seconds` it searches afresh. The cache takes what is no worse than the usual search."""

    def find() -> Solution:
        found = search(problem, team, seconds or USUAL_SECONDS, seed)
        kept = ("method", "lower", "upper", "lower_basis", "upper_basis", "train_loss")
        final = {"free_energy": found.estimate} | {key: getattr(found, key) for key in kept}
        final["entropy"] = (found.estimate - found.train_loss) / problem.settings.temperature
        final["entropy_method"] = found.method
        return _measured("optimum", problem, found.cloud, team, final, found.arrays, found.warnings)

    return _cached(
        "optimum", problem, find, seconds is None, (seconds or USUAL_SECONDS) >= USUAL_SECONDS
    )


def check(problem: Problem, options: Options) -> None:
    if options.exact:
        exact.check_reach(problem)
    if options.gap:
        check_searchable(problem)


def solutions(problem: Problem, team: ThreadTeam, options: Options) -> list[Solution]:
    """Those that a run is to be measured against."""
    wanted = ((options.exact, exact_solution), (options.gap, searched_solution))
    return [find(problem, team) for asked, find in wanted if asked]


def _into_directory(
    spec: Spec,
    problem: Problem,
    solution: Solution,
    options: Options,
    path: flow.Flow | None = None,
) -> Record:
    inputs = InputFiles(spec.changed({"problem": problem.settings.model_dump()}))
    solution.report["name"] = spec.name
    with names.claimed(options.out, f"{spec.name}-{solution.kind}", options.overwrite) as directory:
        inputs.save(directory)
        make_fit_data(problem)[0].save(directory)
        if path:
            write_csv(
                directory / names.FLOW, path.columns, np.array([*path.columns.values()]).T.tolist()
            )
            solution.report["flow"] = {
                "learning_rate": spec.outer.learning_rate,
                "fitted_rate": path.fitted_rate,
                "steps": path.steps,
                "bound_holds": bool((path.columns["gap"] <= path.columns["bound"] + 1e-12).all()),
            }
        solution.save(directory)
    return names.read_report(directory, solution.kind)


def solve_into_directory(source: SpecSource, options: Options, with_flow: bool) -> Record:
    spec, path = source.spec(), None
    names.check_free(options.out, options.overwrite)
    with source.located():
        problem = Problem.build(spec.problem)
        exact.check_reach(problem, on_grid=with_flow)
        with engine(options) as team:
            solution = exact_solution(problem, team)
            if with_flow:
                reach = float(np.abs(solution.arrays["axes"]).max())
                path = flow.integrate(
                    spec, problem, reach, float(solution.arrays["stiffness"]), team
                )
    return _into_directory(spec, problem, solution, options, path)


def search_into_directory(source: SpecSource, options: Options, seconds: float | None) -> Record:
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"seconds must be a number above 0, not {seconds}")
    spec = source.spec()
    names.check_free(options.out, options.overwrite)
    with source.located():
        check_searchable(problem := Problem.build(spec.problem))
        with engine(options) as team:
            solution = searched_solution(problem, team, seconds or USUAL_SECONDS, spec.seed)
    return _into_directory(spec, problem, solution, options)
