"""The constants that the sparse estimator's kernel and its twin share."""

import numpy as np

LEVELS = np.append(2.5 ** -np.arange(11.0), 0)  # a tap's possible powers
NEIGHBOURS = 12  # on either side
DISTANT_WEIGHT = 2.0  # of the whole frame's probabilities, in neighbours
FLAT_WEIGHT = 1.0  # of equal probabilities in those, in taps
LEAST_LEVELS = float(LEVELS[-2]) / 100  # stands for the sum of a silent frame's levels

DAMPING = 0.7  # the weight of a new message
WORSE = 1.3  # the growth of the misfit that is taken for divergence
BRAKE = 0.6  # on the length of all steps after one that diverged
# A frame has converged once the mean's squared step, and the change of the variance, are such
# shares of the variance.
SETTLED_MEAN = 2e-3
SETTLED_VARIANCE = 2e-2
TINY = 1e-20
