"""A spec's `problem`, built:

F(m) = mean over the rows of ℓ(E φ(x, z), y) + E potential + ½ E E interaction + functional(m).
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data, Dataset
from efpcli.data.encoding import Column
from efpcli.data.load import load_data
from efpcli.data.remarks import scaling
from efpcli.errors import SettingError
from efpcli.problems.domains.base import Domain
from efpcli.problems.losses.base import Loss
from efpcli.problems.losses.traced import NoLoss
from efpcli.problems.losses.weighted import loss_on
from efpcli.problems.models.base import Model
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.reference import Reference, Uniform
from efpcli.problems.user.formulas import probes
from efpcli.problems.user.functional import Functional
from efpcli.problems.user.loss import UserLoss, padded
from efpcli.problems.user.model import UserModel
from efpcli.problems.user.reference import UserReference
from efpcli.results.notices import Notice
from efpcli.spec.names import DOMAINS, LOSSES, MODELS, look_up
from efpcli.spec.schema import ProblemSpec
from efpcli.tables.table import numbered

_USUAL_LOSS = {
    "regression": "squared",
    "classification": "cross_entropy",
    "density": "negative_log",
}
_MOST_REPEATED = 10**7
"""Rows that whole weights may stand for, where the user's function needs them written out."""
_INTERPRETED = 100
"""Roughly how many times slower than a kernel a functional is."""


@dataclass
class Problem:
    settings: ProblemSpec
    """With the loss filled in, and the files that the model was seen to read."""
    data: Dataset
    model: Model
    loss: Loss
    """With the weights of the training rows."""
    domain: Domain
    reference: Reference
    potential: TracedModel | None = None
    interaction: TracedModel | None = None
    functional: Functional | None = None
    code: UserModel | None = None
    written: "Problem | None" = None
    """The problem as the user gave it, if `separated.py` has rewritten it."""

    def __post_init__(self) -> None:
        self.loss = loss_on(self.loss, self.data.train)

    @classmethod
    def build(cls, settings: ProblemSpec) -> Self:
        kind = settings.model.kind
        for key in ("path", "parameters", "files") if kind != "python" else ():
            if getattr(settings.model, key):
                raise SettingError(
                    f"problem.model.{key}", f"only kind python reads a file, not {kind}"
                )
        if settings.data.kind == "none" and kind != "python":
            raise SettingError("problem.data", "this key is required")
        task = look_up(LOSSES, settings.loss).task if settings.loss else None
        data = load_data(settings.data, task)
        encoding = data.encoding
        if kind == "python":
            return cls._of_file(settings, data)
        model = look_up(MODELS, kind)(settings.model, encoding.inputs, encoding.outputs)
        if encoding.task == "density" and not model.density:
            raise SettingError(
                "problem.loss" if task else "problem.data.target",
                f"a {kind} model is no density, so it needs a target and a loss to fit it with; "
                "the model mixture estimates densities",
            )
        if settings.domain.kind == "torus":
            reason = f"a {kind} model is not periodic. A torus needs a model file of your own"
            raise SettingError("problem.domain", reason)
        domain = look_up(DOMAINS, settings.domain.kind)(settings.domain, len(model.coordinates))
        settings, loss = _named_loss(settings, encoding.task)
        return cls(settings, data, model, loss, domain, _usual_reference(settings, domain))

    @classmethod
    def _of_file(cls, settings: ProblemSpec, data: Dataset) -> Self:
        code = UserModel(settings, data.encoding.inputs, data.encoding.outputs)
        model, potential, interaction = code.feature, code.potential, code.interaction
        loss: Loss = NoLoss(settings)
        if "functional" in code.names and not all(map(_repeats, (data.train, data.validation))):
            reason = "a functional gets each row as often as its weight says, so weights must be"
            raise SettingError(
                "problem.data.weight", f"{reason} whole, and add up to {_MOST_REPEATED:,} at most"
            )
        readers = ["potential"] * bool(potential and potential.inputs) + ["loss"] * (
            "loss" in code.names
        )
        if readers or (model.predicts and data.encoding.task == "density"):
            code.notices += scaling(data.encoding, data.train, " and ".join(readers) or "feature")
        if "loss" in code.names:
            assert isinstance(model, TracedModel)
            loss = UserLoss(settings, code.file, model.shape, data.train.y)
            if data.encoding.task == "density" or model.outputs != data.encoding.outputs:
                data = _with_raw_outputs(data, model.outputs)
        elif model.predicts:
            settings, loss = _named_loss(settings, data.encoding.task)
        reference = _usual_reference(settings, code.domain)
        if "reference" in code.names or code.file.has("reference_gradient"):
            code.file.require("reference")
            hints = code.initial(np.random.default_rng(0), 256) if "initial" in code.names else None
            reference = UserReference(code.file, code.domain, hints)
            code.notices += reference.notices
        listed = settings.model.files
        read = [path for path in code.file.data_files if not any(map(path.is_relative_to, listed))]
        files = settings.model.model_copy(update={"files": [*listed, *read]})
        return cls(
            settings.model_copy(update={"model": files}), data, model, loss, code.domain, reference,
            potential, interaction, code.functional(None if code.rowless else data.train), code,
        )  # fmt: skip

    @property
    def dimension(self) -> int:
        return len(self.model.coordinates)

    @property
    def as_written(self) -> "Problem":
        return self.written or self

    @property
    def fits(self) -> bool:
        """Whether the user's model has a feature."""
        return self.as_written.model.predicts

    @property
    def pairing(self) -> str | None:
        """How the interaction is computed, if there is one."""
        ways = ["means"] * bool(self.written) + ["pairs"] * bool(self.interaction)
        return " and ".join(ways) or None

    @property
    def rows(self) -> int:
        return len(self.data.train.z)

    @property
    def notices(self) -> list[Notice]:
        return self.data.notices + (self.code.notices if self.code else [])

    @property
    def coupling(self) -> str:
        """Return what ties the particles together other than through the rows, if anything does."""
        if self.functional:
            return "a general functional"
        return "an interaction that does not separate" if self.interaction else ""

    @property
    def has_field(self) -> bool:
        """Whether what a particle feels depends on the others."""
        return self.model.predicts or bool(self.coupling)

    def defines(self, name: str) -> bool:
        return self.code is not None and name in self.code.names

    def shown(self, data: Data) -> Data | None:
        """Return the rows as the user's functions get them: as often as whole weights say."""
        if self.settings.data.kind == "none":
            return None
        z, y = data.z, data.y[:, : self.as_written.data.train.y.shape[1]]
        if data.weights is None or not _repeats(data):
            return Data(z, y)
        return Data(*(np.repeat(one, data.weights.astype(int), axis=0) for one in (z, y)))

    @functools.cached_property
    def shown_train(self) -> Data | None:
        """The training rows so. As they are one object, JAX is handed them once."""
        return self.shown(self.data.train)

    def potential_rows(self, data: Data) -> Array:
        """Return the potential's rows: one empty row, unless the potential is a mean over the
        rows.
        """
        assert self.potential
        return (
            np.hstack(data)[:, : self.potential.inputs]
            if self.potential.inputs
            else np.zeros((1, 0))
        )

    def work(self, rows: int, particles: int) -> int:
        """Return the cost of one particle's gradient, in units of a built-in model's work on one
        row.
        """
        work = rows * self.model.slowness * self.model.predicts
        if self.potential:
            work += self.potential.slowness * (rows if self.potential.inputs else 1)
        if self.interaction:
            work += self.interaction.slowness * particles
        return max(1, work + _INTERPRETED * max(rows, 100) * bool(self.functional))

    def nanoseconds(self, particles: int) -> float:
        """Return the rough time of one particle's gradient on all the rows, on one core."""
        return (self.work(self.rows, particles) + 30) * (0.5 + 0.035 * self.dimension)

    def signature(self) -> dict[str, list[float]]:
        """Return values of the user's functions at fixed points: an edit to what they read shows
        here.
        """
        if self.written or self.code is None:
            return self.written.signature() if self.written else {}
        x = probes(self.domain, 0)[0]
        values: dict[str, Any] = {"feature": self.code.feature_signature()}
        if self.potential:
            values["potential"] = self.potential.values(*probes(self.domain, self.potential.inputs))
        if self.interaction:
            values["interaction"] = self.interaction.values(x, x[::-1])
        if self.functional:
            rows = self.shown(self.data.train.thinned(200))
            values["functional"] = self.functional.value(x, np.full(len(x), 1 / len(x)), rows)
        if isinstance(self.loss.plain, UserLoss):
            values["loss"] = self.loss.plain.signature()
        if isinstance(self.reference, UserReference):
            values["reference"] = self.reference.potential(x)
        return {name: np.nan_to_num(np.ravel(found)).tolist() for name, found in values.items()}

    def on(self, train: Data) -> Self:
        """Return the same problem with other training rows."""
        return replace(self, data=replace(self.data, train=train))


CHANGED = (
    "no longer gives the values that it gave when the run began. The code, or a file that it "
    "reads, has changed. Files under problem.model.files are kept with a run"
)


def changed_functions(then: dict[str, list[float]], now: dict[str, list[float]]) -> list[str]:
    """List the functions that differ between two signatures.

    Another machine may round differently.
    """
    if "reference" in then and len(then["reference"]) == len(now.get("reference", [])):
        # Its constant is our estimate, and no part of the user's code.
        now = now | {
            "reference": list(
                np.add(now["reference"], min(then["reference"]) - min(now["reference"]))
            )
        }
    with np.errstate(all="ignore"):
        return [
            name
            for name, values in now.items()
            if then
            and not (
                len(then.get(name, [])) == len(values)
                and np.allclose(then[name], values, 1e-5, 1e-7 * np.median(np.abs(values)))
            )
        ]


def _repeats(data: Data) -> bool:
    """Whether the rows can be written out, each as often as its weight says."""
    weights = data.weights
    return weights is None or bool(not (weights % 1).any() and weights.sum() <= _MOST_REPEATED)


def _named_loss(settings: ProblemSpec, task: str) -> tuple[ProblemSpec, Loss]:
    settings = settings.model_copy(update={"loss": settings.loss or _USUAL_LOSS[task]})
    return settings, look_up(LOSSES, str(settings.loss))(settings)


def _usual_reference(settings: ProblemSpec, domain: Domain) -> Reference:
    return (
        Uniform(domain) if domain.compact else Reference(settings.reference_std, domain.dimension)
    )


def _with_raw_outputs(data: Dataset, outputs: int) -> Dataset:
    """Let the feature decide how many outputs there are.

    The kernels want a target for each output, so the missing ones are zeros.
    """
    train, validation = (
        one.with_targets(padded(one.y, outputs)) for one in (data.train, data.validation)
    )
    targets = [Column(name) for name in numbered("output", outputs)]
    encoding = replace(
        data.encoding, task="raw", targets=targets, given_outputs=data.encoding.outputs
    )
    return replace(data, train=train, validation=validation, encoding=encoding, truth=None)
