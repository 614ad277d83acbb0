"""A moment term in a field: its predictions f, its residual r, and its share of W."""

from dataclasses import replace

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.program import Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.field.response import Response, respond
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.moment import Moment
from efpcli.problem.terms.traced import RowSumKernel


class MomentSums:
    """The compiled sums of one moment term, which work on views of the field's f and r."""

    def __init__(
        self, term: Moment, f: Array, r: Array, precision: str, team: ThreadTeam, batch: int | None
    ) -> None:
        """The term that leads the target has a `batch`, which may be 0. Others have a `kernel`."""
        self.term = term
        self.team = team
        self._respond = respond.address(precision)
        self.mean = FeatureMean(term.model, term.rows.z, precision, team, batch != 0, f)
        self.space = self.mean.sums.space

        shortcut = self.mean.shortcut
        self.gradient = (shortcut or term.model).gradient.address(precision)
        self.residual = np.zeros(shortcut.size if shortcut else f.size, precision)
        self.kernel = None
        if batch is None:
            self.kernel = RowSumKernel(term.model, term.rows.z, precision, team)
            self.kernel.job.masses = self.residual
            self.kernel.job.batched = 0

        table = term.loss.table(term.rows.y)
        self.response = Response(
            space=self.space,
            residual=self.residual,
            scale=1 / len(f) if self.kernel else 1.0,
            f=f,
            r=r,
            derivative=term.loss.derivative.address() if term.loss.derivative else 0,
            numbers=term.loss.numbers,
            y=table,
            columns=table.shape[1],
            condense=shortcut.condense.address(precision) if shortcut else 0,
        )
        self._given = replace(self.response, derivative=0)

    def aim(self) -> None:
        """Take up the residual that r now has."""
        self.team.launch(self._respond, self._given)

    def follow(self, cloud: Cloud) -> None:
        self.mean.update(cloud)
        self._respond_to(self.response)

    def _respond_to(self, response: Response) -> None:
        if not response.derivative:
            response.r[:] = self.term.residual(response.f)
        self.team.launch(self._respond, response)

    def responding(self, f: Array) -> Stage:
        """Return the stage that aims at the residual of some predictions, as they then are."""
        response = replace(self.response, f=f)
        if response.derivative:
            return Stage(self._respond, response)
        return Stage(stepwise=lambda number: self._respond_to(response))

    def aiming(self, r: Array) -> Stage:
        """Return the stage that aims at a residual, as it then is."""
        return Stage(self._respond, replace(self._given, r=r))
