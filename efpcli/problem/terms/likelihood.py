"""The logarithm of a feature that is a likelihood. It keeps a far row, where the feature is 0."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.derivatives import gradient
from efpcli.jit.tracing.graph import Graph, Node, rebuilt, tabulate
from efpcli.jit.tracing.symbols import nodes_of
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.models.base import Model, Rows
from efpcli.problem.terms.models.traced import TracedModel

_PAIRS_AT_ONCE = 2**16
"""Of a particle and a row. Their arrays stay in the cache."""
_FEW_PAIRS, _SHIFT = 256, 1e-7
"""Up to so many shifted points, a gradient is a difference; and the shift, as a share of x."""


def _logarithm(root: Node) -> Node:
    """Return log |root|, as a sum over its factors, in which each exponential is undone."""
    terms = []
    pending = [(root, 1)]
    while pending:
        node, sign = pending.pop()
        if node.op in ("multiply", "divide"):
            pending += zip(node.args, (sign, sign if node.op == "multiply" else -sign), strict=True)
        elif node.op == "exp":
            terms.append(sign * node.args[0])
        elif node.op == "power":
            base, exponent = node.args
            terms.append(sign * exponent.equals(0).where(0, exponent * _logarithm(base)))
        elif node.op == "where":
            terms.append(sign * node.args[0].where(*map(_logarithm, node.args[1:])))
        else:
            terms.append(sign * abs(node).call("log"))
    return functools.reduce(operator.add, terms)


class LogLikelihood:
    """log φ(x, z), in NumPy. Its methods take pairs of a row of x and a row of z."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.root = None
        if isinstance(model, TracedModel):
            model.formula[0].graph.limit = math.inf
            self.root = _logarithm(model.formula[0])

    def raw(self, x: Array, z: Array) -> Array:
        """Return the logarithms, with NaN where the likelihood is NaN."""
        if self.root is None:
            return self.model.logs(x, z)
        return tabulate([self.root], len(x), x=x, z=z)[:, 0]

    def __call__(self, x: Array, z: Array) -> Array:
        logs = self.raw(x, z)
        return np.where(np.isnan(logs), -np.inf, logs)

    @functools.cached_property
    def _gradients(self) -> list[Node]:
        assert self.root is not None
        return gradient(self.root, self.model.leaves)

    def gradients(self, x: Array, z: Array) -> Array:
        """Return the gradients. For a few pairs they are differences, which take fewer calls."""
        count, size = x.shape
        if self.root is not None and 2 * count * size > _FEW_PAIRS:
            return tabulate(self._gradients, count, x=x, z=z)
        shifts = _SHIFT * (abs(x) + abs(x).mean(axis=0) + 1e-9)
        moves = np.eye(size)[:, None] * shifts
        points = np.concatenate([x + moves, x - moves]).reshape(-1, size)
        ahead, behind = self.raw(points, np.tile(z, (2 * size, 1))).reshape(2, size, count)
        return np.asarray(np.nan_to_num((ahead - behind).T / (2 * shifts), posinf=0, neginf=0))

    def shares(self, points: Array, masses: Array, z: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for some rows of z at a time, the posterior masses and the log-likelihoods."""
        count = min(1 + len(z) * len(points) // _PAIRS_AT_ONCE, len(z) or 1)
        for some in np.array_split(z, count):
            with np.errstate(all="ignore"):
                logs = on_every_pair(self, points, some).T + np.log(abs(masses))
                top = logs.max(axis=1)
                joint = np.sign(masses) * np.exp(logs - top[:, None])
                total = joint.sum(axis=1)
                found = joint / total[:, None], np.where(total > 0, top + np.log(total), -np.inf)
            yield found

    def marginal(self, points: Array, masses: Array, z: Array) -> Array:
        """Return the log-likelihood of each row under a mixing law."""
        return np.concatenate([logs for _, logs in self.shares(points, masses, z)])


class Rescaled(TracedModel):
    """A likelihood over a constant for each of some fixed rows. That leaves the optimum alone."""

    def __init__(self, likelihood: LogLikelihood, log_constants: Array, inputs: int) -> None:
        def formula(graph: Graph, x: Any, z: Any) -> Any:
            assert likelihood.root is not None
            graph.limit = math.inf
            log = rebuilt([likelihood.root], graph, {"x": x.nodes, "z": z.nodes})[0]
            return nodes_of(graph, [(log - z.nodes[-1]).call("exp")])

        model = likelihood.model
        assert isinstance(model, TracedModel)
        super().__init__(formula, len(model.coordinates), inputs + 1, irregular=model.irregular)
        self._logs = log_constants

    def rows(self, z: Array, precision: str) -> Rows:
        return super().rows(np.column_stack([z, self._logs]), precision)
