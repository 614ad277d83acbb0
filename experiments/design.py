"""The D-optimal design for a polynomial: the mean of the features is the information matrix."""

import numpy as np

dimension = 1


def feature(x, *, degree=3):
    regressors = x[0] ** np.arange(degree + 1)
    return np.outer(regressors, regressors)


def loss(f):
    return -np.linalg.slogdet(f)[1]
