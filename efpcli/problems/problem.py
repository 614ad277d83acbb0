"""A spec's `problem`, built: data, model, loss and reference measure."""

from dataclasses import dataclass, replace
from typing import Self

from efpcli.data.dataset import Data, Dataset
from efpcli.data.load import load_data
from efpcli.errors import SettingError
from efpcli.problems.losses.base import Loss
from efpcli.problems.models.base import Model
from efpcli.problems.reference import Reference
from efpcli.spec.names import LOSSES, MODELS, look_up
from efpcli.spec.schema import ProblemSpec

_USUAL_LOSS = {
    "regression": "squared",
    "classification": "cross_entropy",
    "density": "negative_log",
}


@dataclass
class Problem:
    settings: ProblemSpec
    """With the loss filled in."""
    data: Dataset
    model: Model
    loss: Loss
    reference: Reference

    @classmethod
    def build(cls, settings: ProblemSpec) -> Self:
        kind, build_model = settings.model.kind, look_up(MODELS, settings.model.kind)
        if settings.model.path and kind != "python":
            raise SettingError("problem.model.path", f"only kind python reads a file, not {kind}")
        task = look_up(LOSSES, settings.loss).task if settings.loss else None
        data = load_data(settings.data, task)
        encoding = data.encoding
        model = build_model(settings.model, encoding.inputs, encoding.outputs)
        if encoding.task == "density" and not model.density:
            raise SettingError(
                "problem.loss" if task else "problem.data.target",
                f"a {kind} model is no density, so it needs a target and a loss to fit it with; "
                "the model mixture estimates densities",
            )
        model.check(data.train)
        loss = settings.loss or _USUAL_LOSS[encoding.task]
        settings = settings.model_copy(update={"loss": loss})
        reference = model.own_reference or Reference(settings.reference_std, len(model.coordinates))
        return cls(settings, data, model, look_up(LOSSES, loss)(settings), reference)

    @property
    def dimension(self) -> int:
        return len(self.model.coordinates)

    @property
    def rows(self) -> int:
        return len(self.data.train.z)

    def on(self, train: Data) -> Self:
        """The same problem with other training rows."""
        return replace(self, data=replace(self.data, train=train))
