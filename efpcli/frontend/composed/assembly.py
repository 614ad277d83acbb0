"""From a `Problem` to the problem of each of its measures, and the system that ties them."""

import contextlib
import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.load import load_data
from efpcli.data.needs import Needs
from efpcli.errors import InputError, SettingError
from efpcli.frontend.composed import expressions
from efpcli.frontend.composed.expressions import Expression, Fit, Measure, name_of
from efpcli.frontend.composed.part import (
    Part,
    Role,
    call,
    functions_of,
    like,
    roles_of_fit,
    settings_of_fit,
    settings_of_measure,
    value_of,
)
from efpcli.frontend.composed.roles import (
    Roles,
    Slot,
    applied_part,
    applied_value,
    at_slot,
    mean_names,
)
from efpcli.frontend.files.file import keyword_defaults
from efpcli.frontend.formulas import trace
from efpcli.frontend.model import ModelFile, UserModel
from efpcli.frontend.statement import Statement
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.domains.domain import Domain
from efpcli.problem.domains.points import Points
from efpcli.problem.terms.joint.constraints import Constraints
from efpcli.problem.terms.joint.feasibility import conflicting
from efpcli.problem.terms.joint.further import FurtherMoment
from efpcli.problem.terms.joint.partners import Partners
from efpcli.problem.terms.joint.state import State
from efpcli.problem.terms.joint.system import Member, SharedMean, System, slope_name
from efpcli.problem.terms.losses.scaled import Scaled
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.moment import Moment
from efpcli.problem.terms.term import Term
from efpcli.results.numbers import vector
from efpcli.results.report import MeasureRecord
from efpcli.spec.names import DOMAINS, look_up
from efpcli.spec.schema import ProblemSpec
from efpcli.spec.source import SpecSource

OfFile = Callable[[ProblemSpec, ModelFile], Statement]
"""Builds the problem of a file in the short form."""

_STAND_INS = 256
"""Points that stand for each measure until a solver has its own."""


def _first_cloud(domain: Domain) -> Cloud:
    return Cloud.of(domain.sample(np.random.default_rng(0), _STAND_INS), "float64")


def with_learning(stated: Statement) -> Statement:
    """Make a system of a model file in the short form, if it has learned parameters."""
    problem = stated.problem
    learned = list(dict.fromkeys(problem.settings.model.learn))
    if learned and stated.code:
        state = State(stated.code.file.live)
        state.clouds = [_first_cloud(problem.domain)]
        member = Member("m", problem, 1, None, problem.terms, {})
        stated.system = System([member], state, learned, [], lambda live: 0.0, False)
    return stated


def with_stated_settings(file: ModelFile, settings: ProblemSpec) -> ProblemSpec:
    """Fill in what the spec leaves to the `Problem`, and let its parameters be set and learned."""
    problem = file.composed
    assert problem
    source = SpecSource({"problem": settings.model_dump(exclude_unset=True)})
    if problem.temperature is not None and "temperature" not in settings.model_fields_set:
        source = source.set("problem.temperature", problem.temperature, f"{file.path}: Problem")
    if "learn" not in settings.model.model_fields_set:
        source = source.set("problem.model.learn", problem.learn, f"{file.path}: Problem")
    settings = source.as_written().problem
    of_f = {f"term {place}": one for place, one in enumerate(functions_of(problem))}
    others = [problem.metrics, *(one for m in problem.measures for one in (m.reference, m.initial))]
    extras = {f"extra {place}": one for place, one in enumerate(others) if one}
    vars(file.module).update(of_f | extras)
    file.check_parameters([*of_f, *extras])
    references = (keyword_defaults(measure.reference) for measure in problem.measures)
    file.learn(settings.model.learn, list(of_f), {key for one in references for key in one})
    for name in of_f | extras:
        delattr(file.module, name)
    return settings


class _Assembly:
    """Builds one `Problem`. Arrays of rows go to files in a folder meanwhile."""

    def __init__(
        self, file: ModelFile, settings: ProblemSpec, of_file: OfFile, folder: Path
    ) -> None:
        assert file.composed
        self.file = file
        self.problem = file.composed
        self.of_file = of_file
        self.folder = folder
        self.settings = with_stated_settings(file, settings)
        self.own = {m: settings_of_measure(file, self.settings, m) for m in self.problem.measures}
        self.domains: dict[Measure, Domain] = {
            measure: look_up(DOMAINS, own.domain.kind)(own.domain, measure.size)
            for measure, own in self.own.items()
        }
        self.state = State(file.live)
        self.state.clouds = [*map(_first_cloud, self.domains.values())]
        everything = Role(print, [*functions_of(self.problem)])
        self._whole = Part(file, self.problem.measures[0], {"terms": everything})
        expressions_ = [self.problem.objective, *(one.left for one in self.problem.constraints)]
        self.examples = {mean: self._example(mean) for one in expressions_ for mean in one.means()}
        self._check_shapes()

    def _draw(self, measure: Measure, turn: int) -> Array:
        domain = self.domains[measure]
        point = domain.sample(np.random.default_rng(turn), 1)[0]
        return domain.candidate(point) if isinstance(domain, Points) else np.asarray(point)

    def _example(self, mean: expressions.Mean, turns: range | None = None) -> Array:
        """Return the function of a mean, at some draws."""
        turns = turns or range(len(mean.measures))
        draws = map(self._draw, mean.measures, turns)
        part = Part(self.file, mean.measures[0], {"mean": Role(mean.function, [mean.function])})
        with part.blamed("mean"), part.first_call("mean"):
            value = call(mean.function, part.keywords("mean"), *draws)
            if value is None:
                raise part.error("mean", "returns nothing")
            return np.asarray(value, float)

    def _is_symmetric(self, mean: expressions.Mean) -> bool:
        if not self.file.live.values.keys().isdisjoint(keyword_defaults(mean.function)):
            return False  # it may be so only at its start
        orders = [(range(k, k + 2), range(k + 1, k - 1, -1)) for k in range(1, 17, 2)]
        values = np.array([[self._example(mean, turns) for turns in both] for both in orders])
        return bool(values.any() and np.allclose(values[:, 0], values[:, 1], 1e-12, 0))

    def _check_shapes(self) -> None:
        given = self._whole.keywords("terms")
        for _, summand in self.problem.objective.parts:
            if isinstance(summand, Fit):
                continue
            with self.file.blamed():
                value = Expression([(1, summand)]).value(
                    self.examples, lambda function, *means: self._applied(function, given, means)
                )
            if np.size(value) != 1:
                hint = "Use np.sum, or apply a function to the mean"
                reason = f"gives shape {np.shape(value)}, and the objective must be one number"
                text = f"{name_of(summand.function)} {reason}. {hint}"
                raise self.file.error_in(summand.function, text)
        for place, one in enumerate(self.problem.constraints, 1):
            shapes = [self.examples[mean].shape for mean in one.left.means()]
            shapes += [shape for shape in (one.left.constant.shape, one.bound.shape) if shape]
            most = max(self.examples[mean].size for mean in one.left.means())
            with contextlib.suppress(ValueError):
                if math.prod(np.broadcast_shapes(*shapes)) == most:
                    continue
            told = " and ".join(map(str, dict.fromkeys(shapes)))
            reason = f"its means and its bound have the shapes {told}. Give them one shape"
            raise InputError(f"{self.file.path}: constraint {place}: {reason}")

    @staticmethod
    def _applied(function: Callable[..., Any], given: Any, means: tuple[Any, ...]) -> Any:
        """Apply a function to some examples, for its shape. One draw may give a singular matrix."""
        rng = np.random.default_rng(0)
        shaken = (mean + rng.random(np.shape(mean)) for mean in means)
        try:
            return value_of(function, given, *shaken)
        except np.linalg.LinAlgError:
            return np.zeros(())

    def _model(self, measure: Measure, role: Role) -> Model:
        """Trace a function of one particle."""
        part = Part(self.file, measure, {"feature": role})
        encoding = load_data(self.own[measure].data, Needs()).encoding
        code = UserModel(part, self.own[measure], encoding)
        return code.model_of("feature", lambda x, z: (x,), 0)

    def _partners(self, measure: Measure, role: Role, partners: tuple[int, ...]) -> Partners:
        part = Part(self.file, measure, {"partners": role})
        inputs = sum(self.problem.measures[place].size for place in partners)
        model = trace(part, "partners", lambda x, z: (x, z), self.domains[measure], inputs)
        return Partners(model, partners, self.state)

    def _mean(self, mean: expressions.Mean, name: str) -> SharedMean:
        first, *rest = map(self.problem.measures.index, mean.measures)
        if not rest:
            return SharedMean(name, first, self._model(mean.measures[0], like(mean.function, 1)))

        def partners(x: Any, z: Any, **given: Any) -> Any:
            return at_slot(Slot(mean, 0, None), x, z, given)

        role = Role(partners, [mean.function])
        return SharedMean(name, first, self._partners(mean.measures[0], role, tuple(rest)))

    def _losses(self, roles: Roles) -> Iterator[tuple[dict[str, Role], ProblemSpec, float]]:
        """Yield a measure's losses, each with its settings and the factor that it still lacks."""
        own = self.own[roles.measure]
        for place, (factor, one) in enumerate(self.problem.objective.parts):
            if isinstance(one, Fit) and one.measures == (roles.measure,):
                folder = self.folder / str(place)
                settings = settings_of_fit(self.file, self.settings, own, one, folder)
                factor *= roles.sign
                yield roles_of_fit(one, factor), settings, 1 if callable(one.loss) else factor
        moment = roles.moment()
        if moment:
            yield moment, own, 1

    def _extras(self, roles: Roles) -> dict[str, Role]:
        """Return the roles of a measure that are no loss."""
        measure = roles.measure
        pairs = (mean for mean in self.examples if mean.measures == (measure, measure))
        interaction = roles.interaction({mean: self._is_symmetric(mean) for mean in pairs})
        found = {"potential": roles.potential()}
        if interaction.users:
            found["interaction"] = interaction
        metrics = None if roles.place else self.problem.metrics
        if measure.reference:
            found["reference"] = like(measure.reference, 1)
        for name, function in (("initial", measure.initial), ("metrics", metrics)):
            if function:
                found[name] = Role(lambda *a, f=function, **k: call(f, k, *a), [function])
        return found

    def _statement(
        self, measure: Measure, roles: dict[str, Role], settings: ProblemSpec, factor: float
    ) -> Statement:
        stated = self.of_file(settings, Part(self.file, measure, roles))
        problem = stated.problem
        moment = problem.moment
        if moment and factor != 1:
            scaled = Moment(moment.model, Scaled(moment.loss.plain, factor), moment.rows)
            terms = tuple(scaled if term is moment else term for term in problem.terms)
            stated.problem = replace(
                problem, terms=terms, is_mixture=problem.is_mixture and factor > 0
            )
        return stated

    def _member(self, roles: Roles) -> tuple[Statement, Member]:
        measure = roles.measure
        losses = list(self._losses(roles)) or [({}, self.own[measure], 1)]
        (first, settings, factor), *rest = losses
        stated = self._statement(measure, first | self._extras(roles), settings, factor)
        stated.further = [self._statement(measure, *loss) for loss in rest]
        moments = [one.problem.moment for one in stated.further]
        further: list[Term] = [FurtherMoment(moment) for moment in moments if moment]
        counted = [*stated.problem.terms, *further]
        if roles.moment():  # the system has its value, without the penalties
            counted.remove(further[-1] if further else counted[0])
        shares = {
            self._partners(measure, role, partners): share
            for role, partners, share in roles.with_partners()
        }
        stated.partners = [term.model for term in shares]
        terms = (*stated.problem.terms, *further, *shares)
        stated.problem = replace(stated.problem, terms=terms, place=roles.place)
        member = Member(
            name=measure.name,
            problem=stated.problem,
            sign=roles.sign,
            particles=measure.particles,
            counted=counted,
            shares=shares,
            constraints=self._constraints(roles, stated),
        )
        return stated, member

    def _constraints(self, roles: Roles, stated: Statement) -> Constraints | None:
        bounds = roles.bounds()
        if bounds is None:
            return None
        constraints = Constraints(bounds, self._model(roles.measure, roles.left_sides()))
        x = stated.problem.reference.sample(np.random.default_rng(0), _STAND_INS)
        with np.errstate(all="ignore"):
            undefined = np.argwhere(np.isnan(constraints.at(x)))
        for point, entry in undefined[:1]:
            raise InputError(
                f"{self.file.path}: constraint {bounds.numbers[entry] + 1} is NaN at x = "
                f"{vector(x[point], 3)}. Keep to where it is defined, with a box as the domain"
            )
        if getattr(constraints.model, "is_live", False):
            return constraints  # another θ may meet them
        with np.errstate(all="ignore"):
            unmet = [str(place + 1) for place in conflicting(constraints, stated.problem)]
        if unmet:
            which = f"constraints {' and '.join(unmet)} together"
            which = f"constraint {unmet[0]}" if len(unmet) == 1 else which
            law = "measure" if stated.problem.has_atoms else "measure with a density"
            raise InputError(
                f"{self.file.path}: no {law} meets {which}, as far as a search of the domain of "
                f"'{roles.measure.name}' can tell. Loosen a bound, or widen the domain"
            )
        return constraints

    def _start_live_numbers(self, every: list[Roles]) -> None:
        live = self.file.live
        for mean, name in mean_names(self.problem).items():
            live.set({name: self.examples[mean]})
            if len(mean.measures) > 1:
                live.set({slope_name(name): np.ones_like(self.examples[mean])})
        for bounds in filter(None, (roles.bounds() for roles in every)):
            zeros = np.zeros(len(bounds.bounds))
            live.set({bounds.multipliers: zeros, bounds.penalties: zeros + 1})

    def _shares_means(self) -> bool:
        """Whether any function of means takes more than single draws of one measure."""
        parts = (Expression([part]) for part in applied_part(self.problem).parts)
        return any(
            len(part.measures()) > 1 or any(len(mean.measures) > 1 for mean in part.means())
            for part in parts
        )

    def _system(self, members: list[Member]) -> System:
        applied = applied_part(self.problem)
        names = mean_names(self.problem)

        def value(live: Any) -> float:
            means = {mean: live[name][()] for mean, name in names.items()}
            with self.file.blamed():
                return float(applied_value(applied, means, self._whole.keywords("terms")))

        return System(
            members=members,
            state=self.state,
            learned=list(dict.fromkeys(self.settings.model.learn)),
            means=[self._mean(mean, name) for mean, name in names.items()],
            applied=value,
            shares_means=self._shares_means(),
        )

    def statement(self) -> Statement:
        problem = self.problem
        uses_rows = any(isinstance(one, Fit) for one in problem.objective.summands())
        if self.settings.data.kind != "none" and not uses_rows:
            reason = "no term of the Problem reads these rows. Add one with fit(feature, measure)"
            raise SettingError("problem.data", reason)
        if all(measure.maximise for measure in problem.measures):
            reason = "every measure maximises. Minimise minus the objective instead"
            raise InputError(f"{self.file.path}: {reason}")
        every = [Roles(problem, measure, self.examples) for measure in problem.measures]
        self._start_live_numbers(every)
        statements, members = zip(*map(self._member, every), strict=True)
        stated: Statement = statements[0]
        stated.others = list(statements[1:])
        stated.found += self.file.notices
        stated.as_saved = self.settings
        stated.measures = [
            MeasureRecord(
                name=member.name,
                coordinates=member.problem.coordinates,
                domain=member.problem.settings.domain.model_dump(mode="json", exclude_none=True),
                particles=member.particles,
                maximise=member.sign < 0,
            )
            for member in members
        ]
        system = self._system(list(members))
        if system.is_coupled or system.constraints or system.learned:
            stated.system = system
        return stated


def assemble(file: ModelFile, settings: ProblemSpec, of_file: OfFile) -> Statement:
    """Build the `Problem` that a model file states."""
    with tempfile.TemporaryDirectory() as folder:
        return _Assembly(file, settings, of_file, Path(folder)).statement()


def predicting_part(file: ModelFile, settings: ProblemSpec) -> tuple[Part, ProblemSpec]:
    """Return the first fit of a `Problem` as a model file, with its measure's settings."""
    assert file.composed
    own = with_stated_settings(file, settings)
    measure = file.composed.measures[0]
    fits = [one for _, one in file.composed.objective.parts if isinstance(one, Fit)]
    roles = roles_of_fit(fits[0], 1) if fits else {}
    return Part(file, measure, roles), settings_of_measure(file, own, measure)
