"""From a spec's `problem` to a `Problem`: its rows, its terms and its reference."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from efpcli.data.dataset import Dataset
from efpcli.data.encoding import Column, Encoding
from efpcli.data.load import load_data
from efpcli.data.needs import Needs
from efpcli.data.remarks import listed, scaling
from efpcli.errors import InputError, SettingError
from efpcli.problems.causes import require_sign
from efpcli.problems.domains.base import Domain
from efpcli.problems.gaps import unusable_rows
from efpcli.problems.losses.base import Loss
from efpcli.problems.losses.traced import NoLoss
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.problem import MOST_REPEATED, Problem, can_repeat
from efpcli.problems.reference import Reference, Uniform
from efpcli.problems.user.loss import UserLoss, padded
from efpcli.problems.user.model import ModelFile, UserModel
from efpcli.problems.user.reference import UserReference
from efpcli.results.notices import Notice, note, shown_beside_errors, warning
from efpcli.spec.names import DOMAINS, LOSSES, MODELS, look_up
from efpcli.spec.schema import ProblemSpec
from efpcli.tables.table import numbered
from efpcli.tracing.graph import reached

_USUAL_LOSS = {
    "regression": "squared",
    "classification": "cross_entropy",
    "density": "negative_log",
}


def build(settings: ProblemSpec) -> Problem:
    """Build and check the problem that a spec describes."""
    needs = Needs(task=look_up(LOSSES, settings.loss).task if settings.loss else None)
    kind = settings.model.kind
    if kind == "python":
        return _of_file(settings, needs)
    for key in ("path", "parameters", "files"):
        if getattr(settings.model, key):
            raise SettingError(f"problem.model.{key}", f"only kind python reads a file, not {kind}")
    if settings.data.kind == "none":
        raise SettingError("problem.data", "this key is required")
    return _on_usable_rows(settings, needs, lambda data: _built_in(settings, data))


def _on_usable_rows(
    settings: ProblemSpec, needs: Needs, assemble: Callable[[Dataset], Problem]
) -> Problem:
    """Assemble the problem, and then again without the rows that a gap has made useless.

    Those rows so have no part in the split or the scaling.
    """
    while True:
        data = load_data(settings.data, needs)
        with shown_beside_errors(data.notices):
            problem = assemble(data)
            unusable = unusable_rows(problem)
        if not unusable:
            return problem
        needs = needs._replace(skipped=needs.skipped | unusable)


def _built_in(settings: ProblemSpec, data: Dataset) -> Problem:
    encoding = data.encoding
    kind = settings.model.kind
    model = look_up(MODELS, kind)(settings.model, encoding.inputs, encoding.outputs)
    if encoding.task == "density" and not model.density:
        raise SettingError(
            "problem.loss" if settings.loss else "problem.data.target",
            f"a {kind} model is no density, so it needs a target and a loss to fit it with; "
            "the model mixture estimates densities",
        )
    if settings.domain.kind == "torus":
        reason = f"a {kind} model is not periodic. A torus needs a model file of your own"
        raise SettingError("problem.domain", reason)
    domain = look_up(DOMAINS, settings.domain.kind)(settings.domain, len(model.coordinates))
    settings, loss = _named_loss(settings, encoding.task)
    return Problem(settings, data, model, loss, domain, _usual_reference(settings, domain))


def _of_file(settings: ProblemSpec, needs: Needs) -> Problem:
    file = ModelFile(settings.model)
    needs = needs._replace(
        is_formula=file.reads_rows,
        keeps_constants=file.reads_rows,
        is_likelihood=file.potential_reads_rows,
    )
    with shown_beside_errors(file.notices):
        problem = _with_constants_if_it_works(settings, file, needs)
    with shown_beside_errors(problem.notices):
        _complete(problem)
    return problem


def _with_constants_if_it_works(settings: ProblemSpec, file: ModelFile, needs: Needs) -> Problem:
    """Keep constant columns in their places, unless the file works only without them.

    Releases up to 0.3.0 left them out, and a file may have been written for that.
    """

    def attempt(needs: Needs) -> Problem:
        return _on_usable_rows(settings, needs, lambda data: _terms_of(settings, file, data))

    def without_constants() -> Problem | None:
        with contextlib.suppress(InputError):
            return attempt(needs._replace(keeps_constants=False))
        return None

    columns = load_data(settings.data, needs).encoding.features
    if not any(column.is_constant for column in columns):
        return attempt(needs)
    formerly = without_constants()
    its_formulas = dict(file.formulas)
    try:
        problem = attempt(needs)
    except InputError:
        if formerly is None:
            raise
        file.formulas = its_formulas
        return formerly
    if formerly and problem.code:
        problem.code.notices += _moved_columns(problem)
    return problem


def _moved_columns(problem: Problem) -> list[Notice]:
    """Warn if a file that works either way reads other values now that constants are kept."""
    encoding = problem.data.encoding
    entries = [column for column in encoding.features for _ in range(column.width)]
    constant = [column.is_constant for column in entries]
    if not any(constant):
        return []
    first = constant.index(True)
    moves_none = all(constant[first:]) and encoding.fills  # such an input only shifts a prediction
    if moves_none or _last_entry_read(problem) < first:
        return []
    names = listed([f"'{column.name}'" for column in encoding.features if column.is_constant])
    others = ", ".join(column.name for column in encoding.features if not column.is_constant)
    text = (
        f"z keeps the constant {names} in its place, from z[{first}] on. Releases up to 0.3.0 left "
        "it out, and the model also works so, with another result. To say which you mean, list the "
        f"columns under problem.data.features; without it they are [{others:.200}]."
    )
    return [warning("columns_moved", text)]


def _last_entry_read(problem: Problem) -> int:
    """Return the last entry of z that F reads. What is not traced may read them all."""
    inputs = problem.data.encoding.inputs
    if problem.functional or not isinstance(problem.model, TracedModel):
        return inputs - 1
    roots = [problem.model.formula, problem.potential.formula if problem.potential else []]
    leaves = [node.label for one in roots for node in reached(one) if node.op == "z"]
    return max((label for label in leaves if label < inputs), default=-1)


def _terms_of(settings: ProblemSpec, file: ModelFile, data: Dataset) -> Problem:
    """Trace a file's terms for some rows. `_complete` adds what does not depend on those."""
    code = UserModel(file, settings, data.encoding)
    model = code.feature
    potential = code.potential
    interaction = code.interaction
    if code.functional and not (can_repeat(data.train) and can_repeat(data.validation)):
        reason = "a functional gets each row as often as its weight says, so weights must be"
        raise SettingError(
            "problem.data.weight", f"{reason} whole, and add up to {MOST_REPEATED:,} at most"
        )
    code.notices += _scaling(code, data)
    loss: Loss = NoLoss(settings)
    if "loss" in code.names:
        assert isinstance(model, TracedModel)
        loss = UserLoss(settings, file, model.shape, data.train.y)
        if data.encoding.task == "density" or model.outputs != data.encoding.outputs:
            data = _with_raw_outputs(data, model.outputs)
    elif model.predicts:
        settings, loss = _named_loss(settings, data.encoding.task)
    problem = Problem(
        settings=settings,
        data=data,
        model=model,
        loss=loss,
        domain=code.domain,
        reference=_usual_reference(settings, code.domain),
        potential=potential,
        interaction=interaction,
        functional=code.functional,
        code=code,
    )
    if not unusable_rows(problem):
        code.check_functional(None if code.rowless else data.train)
    return problem


def _scaling(code: UserModel, data: Dataset) -> list[Notice]:
    """Tell which of the user's functions get scaled data, where that may not be meant."""
    is_density = code.feature.predicts and data.encoding.task == "density"
    readers = ["potential"] if code.file.potential_reads_rows else []
    is_likelihood = is_density or bool(readers)
    if "loss" in code.names:
        readers.append("loss")
    if not (readers or is_density):
        return []
    return scaling(data.encoding, data.train, " and ".join(readers) or "feature", is_likelihood)


def _complete(problem: Problem) -> None:
    """Give a file's problem its reference, and the files that were read on the way."""
    code = problem.code
    assert code
    require_sign(problem)
    if "reference" in code.names or code.file.has("reference_gradient"):
        code.file.require("reference")
        hints = code.initial(np.random.default_rng(0), 256) if "initial" in code.names else None
        problem.reference = reference = UserReference(code.file, code.domain, hints)
        code.notices += reference.notices
    travelling, staying = code.file.unlisted_files()
    model = problem.settings.model
    model = model.model_copy(update={"files": [*model.files, *travelling]})
    problem.settings = problem.settings.model_copy(update={"model": model})
    if staying:
        text = (
            f"{code.file.path.name} reads {listed([str(path) for path in staying])}, which is not "
            "kept with the results, so resuming and predicting may not find it. To keep a copy, "
            "list it under problem.model.files."
        )
        code.notices.append(note("file_left_behind", text))


def _named_loss(settings: ProblemSpec, task: str) -> tuple[ProblemSpec, Loss]:
    settings = settings.model_copy(update={"loss": settings.loss or _USUAL_LOSS[task]})
    return settings, look_up(LOSSES, str(settings.loss))(settings)


def _usual_reference(settings: ProblemSpec, domain: Domain) -> Reference:
    if domain.compact:
        return Uniform(domain)
    return Reference(settings.reference_std, domain.dimension)


def _with_raw_outputs(data: Dataset, outputs: int) -> Dataset:
    """Let the feature decide how many outputs there are.

    The kernels want a target for each output, so the missing ones are zeros.
    """
    train = data.train.with_targets(padded(data.train.y, outputs))
    validation = data.validation.with_targets(padded(data.validation.y, outputs))
    encoding: Encoding = replace(
        data.encoding,
        task="raw",
        targets=[Column(name) for name in numbered("output", outputs)],
        given_outputs=data.encoding.outputs,
    )
    return replace(data, train=train, validation=validation, encoding=encoding, truth=None)
