"""From a spec's `problem` to a `Problem`: its rows, its terms and its reference."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from efpcli.data.dataset import MOST_REPEATED, Dataset
from efpcli.data.encoding import Column, Encoding
from efpcli.data.load import load_data
from efpcli.data.needs import Needs
from efpcli.data.tables.table import listed, numbered
from efpcli.errors import SettingError
from efpcli.frontend.called import CalledModel, ListedReference
from efpcli.frontend.causes import require_sign
from efpcli.frontend.composed.assembly import assemble, with_learning
from efpcli.frontend.loss import WrittenLoss
from efpcli.frontend.model import ModelFile, UserModel
from efpcli.frontend.reference import UserReference
from efpcli.frontend.rows.gaps import unusable_rows
from efpcli.frontend.rows.groups import by_group
from efpcli.frontend.statement import Statement
from efpcli.problem.domains.points import Points
from efpcli.problem.domains.reference import plain_law
from efpcli.problem.terms.black_box import BlackBox
from efpcli.problem.terms.linear import Linear
from efpcli.problem.terms.losses.base import Loss
from efpcli.problem.terms.losses.negative_log import NegativeLog
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import Moment, padded
from efpcli.problem.terms.pair import Pair
from efpcli.problem.terms.problem import MeasureProblem
from efpcli.problem.terms.tabled import TabledLinear, TabledPair
from efpcli.problem.terms.term import Term
from efpcli.results.notices import note, shown_beside_errors
from efpcli.spec.names import DOMAINS, LOSSES, MODELS, look_up
from efpcli.spec.schema import ProblemSpec

_USUAL_LOSS = {
    "regression": "squared",
    "classification": "cross_entropy",
    "density": "negative_log",
}
_HINTS = 256
"""Draws of `initial`, from which the search for the modes of a reference sets out too."""


def build(settings: ProblemSpec) -> Statement:
    """Build and check the problem that a spec describes."""
    kind = settings.model.kind
    if kind == "python":
        file = ModelFile(settings.model)
        stated = (
            assemble(file, settings, _of_file)
            if file.composed
            else with_learning(_of_file(settings, file))
        )
        _add_files(stated, file)
        return stated
    for key in ("path", "parameters", "learn", "files"):
        if getattr(settings.model, key):
            raise SettingError(f"problem.model.{key}", f"only kind python reads a file, not {kind}")
    if settings.data.kind == "none":
        raise SettingError("problem.data", "this key is required")
    of_rows = functools.partial(_built_in, settings)
    return by_group(_on_usable_rows(settings, _built_in_needs(settings), of_rows))


def _has_bandwidth_in_units(settings: ProblemSpec) -> bool:
    """Whether a mixture's bandwidth is given in a table's units, however its rows are scaled."""
    is_given = settings.model.kind == "mixture" and settings.model.bandwidth is not None
    return is_given and getattr(settings.data, "standardize", None) == "auto"


def _task(settings: ProblemSpec) -> str | None:
    return look_up(LOSSES, settings.loss).task if settings.loss else None


def _built_in_needs(settings: ProblemSpec) -> Needs:
    """Let a built-in model scale its rows, unless the spec places x in the table's units."""
    has_length = _has_bandwidth_in_units(settings)
    kind = settings.domain.kind
    is_placed = kind == "points" or (has_length and kind == "box")
    return Needs(_task(settings), scales=not is_placed, one_scale=has_length)


def _as_read(settings: ProblemSpec, data: Dataset) -> ProblemSpec:
    """Return the settings with what was chosen for the table. A bandwidth keeps its units."""
    chosen = dict(data.chosen)
    if _has_bandwidth_in_units(settings):
        del chosen["standardize"]
    return settings.model_copy(update={"data": settings.data.model_copy(update=chosen)})


def _on_usable_rows(
    settings: ProblemSpec, needs: Needs, of_rows: Callable[[Dataset], Statement]
) -> Statement:
    """Assemble the problem, and then again without the rows that a gap has made useless.

    Those rows so have no part in the split or the scaling.
    """
    while True:
        data = load_data(settings.data, needs)
        with shown_beside_errors(data.notices):
            stated = of_rows(data)
            unusable = unusable_rows(stated)
            if not unusable:
                if stated.code:
                    stated.code.check_functional(None if stated.code.rowless else data.train)
                return stated
        needs = needs._replace(skipped=needs.skipped | unusable)


def built_in_model(settings: ProblemSpec, encoding: Encoding) -> Model:
    own = settings.model
    if own.bandwidth and _has_bandwidth_in_units(settings):
        own = own.model_copy(update={"bandwidth": own.bandwidth / encoding.features[0].scale})
    model: Model = look_up(MODELS, own.kind)(own, encoding.inputs, encoding.outputs)
    return model


def _built_in(settings: ProblemSpec, data: Dataset) -> Statement:
    encoding = data.encoding
    kind = settings.model.kind
    model = built_in_model(settings, encoding)
    settings = _as_read(settings, data)
    if encoding.task == "density" and not model.density:
        raise SettingError(
            "problem.loss" if settings.loss else "problem.data.target",
            f"a {kind} model is no density, so it needs a target and a loss to fit it with; "
            "the model mixture estimates densities",
        )
    if settings.domain.kind == "torus":
        reason = f"a {kind} model is not periodic. A torus needs a model file of your own"
        raise SettingError("problem.domain", reason)
    if settings.domain.kind == "points" and any(one.scale != 1 for one in encoding.features):
        reason = "a list of points is in the data's own units, so set this key to false"
        raise SettingError("problem.data.standardize", reason)
    domain = look_up(DOMAINS, settings.domain.kind)(settings.domain, len(model.coordinates))
    settings, loss = _named_loss(settings, encoding.task)
    problem = MeasureProblem(
        settings=settings,
        data=data,
        domain=domain,
        reference=plain_law(domain, settings.reference_std),
        terms=(Moment(model, loss, data.train),),
        coordinates=model.coordinates,
        feature=model,
        is_mixture=isinstance(loss, NegativeLog),
    )
    return Statement(problem)


def _of_file(settings: ProblemSpec, file: ModelFile) -> Statement:
    """Build the problem of a file in the short form."""
    needs = Needs(
        _task(settings), is_formula=True, scales=False, infinite_targets=file.potential_reads_rows
    )
    with shown_beside_errors(file.notices):
        stated = _on_usable_rows(settings, needs, functools.partial(_terms_of, settings, file))
    with shown_beside_errors(stated.notices):
        require_sign(stated)
        _add_reference(stated)
        return by_group(stated)


def _terms_of(settings: ProblemSpec, file: ModelFile, data: Dataset) -> Statement:
    """Trace a file's terms for some rows. A term that is 0 is left out."""
    code = UserModel(file, settings, data.encoding)
    feature = code.feature
    settings = _as_read(settings, data)
    terms: list[Term] = []
    loss: Loss | None = None
    if feature and "loss" in code.names:
        assert isinstance(feature, TracedModel | CalledModel)
        code.loss = WrittenLoss(settings, file, feature.shape, data.train.y)
        loss = code.loss.loss
        if data.encoding.task == "density" or feature.outputs != data.encoding.outputs:
            data = _with_raw_outputs(data, feature.outputs)
    elif feature:
        settings, loss = _named_loss(settings, data.encoding.task)
    if feature and loss:
        terms.append(Moment(feature, loss, data.train))
    if isinstance(code.potential, CalledModel):
        terms.append(TabledLinear(code.potential, data.train))
    elif code.potential and not code.potential.is_zero:
        terms.append(Linear(code.potential, data.train))
    if isinstance(code.interaction, CalledModel):
        terms.append(TabledPair(code.interaction))
    elif code.interaction and not code.interaction.is_zero:
        terms.append(Pair(code.interaction, code.domain))
    if code.functional:
        _require_whole_weights(data)
        terms.append(BlackBox(code.functional, None if code.rowless else data.train))
    problem = MeasureProblem(
        settings=settings,
        data=data,
        domain=code.domain,
        reference=plain_law(code.domain, settings.reference_std),
        terms=tuple(terms),
        coordinates=code.domain.names,
        feature=feature,
        is_mixture=isinstance(loss, NegativeLog),
        initial=code.initial if "initial" in code.names else None,
    )
    return Statement(problem, code)


def _require_whole_weights(data: Dataset) -> None:
    if not (data.train.can_be_written_out and data.validation.can_be_written_out):
        reason = "a functional gets each row as often as its weight says, so weights must be"
        raise SettingError(
            "problem.data.weight", f"{reason} whole, and add up to {MOST_REPEATED:,} at most"
        )


def _add_reference(stated: Statement) -> None:
    code = stated.code
    if code and "reference" in code.names and isinstance(code.domain, Points):
        stated.problem = replace(stated.problem, reference=ListedReference(code.file, code.domain))
    elif code and ("reference" in code.names or code.file.has("reference_gradient")):
        code.file.require("reference")
        hints = code.initial(np.random.default_rng(0), _HINTS) if "initial" in code.names else None
        reference = UserReference(code.file, code.domain, hints)
        stated.problem = replace(
            stated.problem, reference=reference, reference_term=reference.as_term()
        )
        stated.found += reference.notices


def _add_files(stated: Statement, file: ModelFile) -> None:
    """List the files that the model has read, and tell of those that cannot travel with it."""
    travelling, staying = file.unlisted_files()
    settings = stated.settings
    model = settings.model.model_copy(update={"files": [*settings.model.files, *travelling]})
    stated.as_saved = settings.model_copy(update={"model": model})
    if staying:
        text = (
            f"{file.path.name} reads {listed([str(path) for path in staying])}, which is not "
            "kept with the results, so resuming and predicting may not find it. To keep a copy, "
            "list it under problem.model.files."
        )
        stated.found.append(note("file_left_behind", text))


def _named_loss(settings: ProblemSpec, task: str) -> tuple[ProblemSpec, Loss]:
    settings = settings.model_copy(update={"loss": settings.loss or _USUAL_LOSS[task]})
    return settings, look_up(LOSSES, str(settings.loss))(settings)


def _with_raw_outputs(data: Dataset, outputs: int) -> Dataset:
    """Let the feature decide how many outputs there are."""
    train = data.train.with_targets(padded(data.train.y, outputs))
    validation = data.validation.with_targets(padded(data.validation.y, outputs))
    encoding = replace(
        data.encoding,
        task="raw",
        targets=[Column(name) for name in numbered("output", outputs)],
        given_outputs=data.encoding.outputs,
    )
    return replace(data, train=train, validation=validation, encoding=encoding, truth=None)
