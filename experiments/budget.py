"""The D-optimal design for a line, where a high dose costs more and the mean cost is limited."""

import numpy as np

from efpcli import Measure, Problem, apply, mean


def information(dose):
    regressors = np.array([1, dose[0]])
    return np.outer(regressors, regressors)


design = Measure("design", ["dose"], domain={"kind": "box", "low": 0, "high": 1})
criterion = apply(lambda matrix: -np.linalg.slogdet(matrix)[1], mean(information, design))
cost = mean(lambda dose: 1 + 4 * dose[0], design)
problem = Problem(criterion, constraints=[cost <= 2], temperature=0)
