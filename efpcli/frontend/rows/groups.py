"""A mixture over a long table, rewritten as one over its groups.

The problem is first built and checked row by row. So a row with a gap is left out by itself, and
the rest of its group stays.
"""

from dataclasses import replace

import numpy as np

from efpcli.data.dataset import Data, weighted
from efpcli.data.groups import Groups
from efpcli.errors import SettingError
from efpcli.frontend.statement import Statement
from efpcli.problem.terms.likelihood import LogLikelihood, OfGroup
from efpcli.problem.terms.losses.negative_log import OfRescaled
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import Moment
from efpcli.solvers.optimum.atomic.peaks import peaks_of


def _require_a_mixture(stated: Statement) -> None:
    code = stated.code
    if not (stated.problem.is_mixture and isinstance(stated.problem.feature, TracedModel)):
        reason = "the features of a group are multiplied, so they must be likelihoods that can be"
        raise SettingError("problem.data.group", f"{reason} traced, under the loss negative_log")
    if code and (code.functional or code.file.potential_reads_rows):
        reason = "only a feature can read grouped rows, and no potential or functional"
        raise SettingError("problem.data.group", reason)


def by_group(stated: Statement) -> Statement:
    """Return the statement with a row for each group, if its table has groups."""
    problem = stated.problem
    long = problem.data
    if long.groups is None:
        return stated
    _require_a_mixture(stated)
    assert problem.moment and long.places
    width = max(np.bincount(numbers).max(initial=1) for numbers in long.groups)
    training, held_out = (Groups.of(numbers, width) for numbers in long.groups)
    model = OfGroup(problem.moment.model, long.encoding.inputs, width)

    def wide(rows: Data, groups: Groups) -> Data:
        z = groups.side_by_side(rows.z)
        # Atoms are rescaled by their own search. Particles need it here, to stay off the floor.
        if len(z) and not problem.has_atoms:
            z[:, -1] = peaks_of(problem, LogLikelihood(model), z)[1]
        return weighted(z, z[:, -1:].copy(), rows.take(groups.first).weights)

    data = replace(
        long,
        train=wide(long.train, training),
        validation=wide(long.validation, held_out),
        places=(long.places[0].take(training.first), long.places[1].take(held_out.first)),
        long=long,
    )
    moment = Moment(model, OfRescaled(problem.settings), data.train)
    terms = tuple(moment if term is problem.moment else term for term in problem.terms)
    stated.by_row = problem
    stated.problem = replace(problem, data=data, terms=terms, feature=model)
    return stated
