"""When a recursion on scaled probabilities can be trusted.

Every probability is raised by ``floor``, so none is lost and each errs upward by that much at most.
The error reaches the result divided by the agreement Z between a message and those it meets (each
scaled to a maximum of one). Z is near one unless the model contradicts the samples, for example
with a wrong channel at high SNR. If Z falls below ``least_agreement``, the frame is computed again
with logarithms. In Q-BP each iteration can amplify the error, so their Z's are multiplied.
"""

from typing import NamedTuple


class Limits(NamedTuple):
    """The limits for one precision."""

    floor: float
    least_agreement: float
    unaffected: float  # a larger probability does not feel the floor


LIMITS = {4: Limits(1e-35, 1e-17, 1e-27), 8: Limits(1e-300, 1e-150, 1e-280)}  # by bytes per float
