"""Two players choose an angle each. The first pays the second."""

import numpy as np

from efpcli import Measure, Problem, mean


def payoff(x, y):
    return np.sum(np.cos(x - y) + 0.6 * np.sin(2 * x - y) + 0.4 * np.cos(x))


evader = Measure("evader", ["angle"], domain="torus")
pursuer = Measure("pursuer", ["angle"], domain="torus", maximise=True)
problem = Problem(mean(payoff, evader, pursuer), temperature=0.25)
