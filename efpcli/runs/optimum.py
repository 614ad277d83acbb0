"""The exact optimum as files: in a directory of its own, beside a run, and in the cache."""

import io
import math
import time
from pathlib import Path

import numpy as np

from efpcli.compiler import cache
from efpcli.compiler.fingerprint import digest, of_sources
from efpcli.estimates import exact, flow
from efpcli.fields.mean import FeatureMean
from efpcli.fields.objective import Objective
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.problem import Problem
from efpcli.runs.fit_probe import make_fit_data
from efpcli.runs.options import Options, engine
from efpcli.runs.report import environment
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.files import FORMAT, Record, write_arrays, write_csv, write_json
from efpcli.store.inputs import InputFiles


def cached_optimum(problem: Problem, team: ThreadTeam) -> exact.Optimum:
    """Keyed by the problem alone. The user's own code may read anything, so it is not cached."""
    if problem.settings.model.path:
        return exact.solve(problem, team)
    settings = problem.settings.model_dump_json(exclude={"data"})
    name = f"optimum-{digest(settings, problem.data.digest, of_sources())}.npz"
    if kept := cache.read(name):
        fields = dict(np.load(io.BytesIO(kept)))
        plain = {key: array.tolist() for key, array in fields.items() if not array.ndim}
        return exact.Optimum(**fields | plain | {"warnings": fields["warnings"].tolist()})
    optimum, content = exact.solve(problem, team), io.BytesIO()
    np.savez(content, **vars(optimum))
    cache.write(name, content.getvalue())
    return optimum


class ExactSolution:
    """An optimum, measured as a run is."""

    def __init__(self, problem: Problem, team: ThreadTeam) -> None:
        start = time.perf_counter()
        self.optimum = optimum = cached_optimum(problem, team)
        cloud, data = optimum.cloud(), problem.data
        validation = Objective(problem, data.validation, "float64", team)
        self.view, probe = make_fit_data(problem)
        prediction = data.encoding.in_units(
            FeatureMean(problem.model, probe, "float64", team)(cloud)
        )
        self.arrays = {"axes": optimum.axes, "density": optimum.density, "prediction": prediction}
        final = {
            "train_loss": optimum.train_loss,
            "validation_loss": validation(cloud),
            "entropy": optimum.entropy,
            "entropy_method": optimum.method,
            "free_energy": optimum.train_loss + problem.settings.temperature * optimum.entropy,
            "error_estimate": optimum.error if math.isfinite(optimum.error) else None,
        }
        self.report: Record = {
            "format": FORMAT,
            "status": "finished",
            "seconds": {"total": time.perf_counter() - start},
            "final": final,
            "scores": validation.scores(cloud) if len(data.validation.z) else {},
            "scored_on": "validation",
            "notes": data.notes,
            "warnings": optimum.warnings,
            "data_hash": data.digest,
        } | environment()

    def save(self, directory: Path) -> None:
        write_arrays(directory / names.OPTIMUM, self.arrays)
        write_json(directory / names.REPORTS["exact"], self.report | {"directory": str(directory)})


def solve_into_directory(source: SpecSource, options: Options, with_flow: bool) -> Record:
    spec = source.spec()
    names.check_free(options.out, options.overwrite)
    with source.located():
        problem = Problem.build(spec.problem)
        exact.check_reach(problem, on_grid=with_flow)
        with engine(options) as team:
            solution = ExactSolution(problem, team)
            path = flow.integrate(spec, problem, solution.optimum, team) if with_flow else None
    inputs = InputFiles(spec.changed({"problem.loss": problem.settings.loss}))
    solution.report["name"] = spec.name
    with names.claimed(options.out, f"{spec.name}-exact", options.overwrite) as directory:
        inputs.save(directory)
        solution.view.save(directory)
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
    return names.read_report(directory, "exact")
