"""The constants of expectation propagation, which both engines share.

They were chosen for error rate and calibration on 1x1 to 1x8 links with 1 to 3 bits, up to 40 dB.
"""

SYMBOL_DAMPING = 0.7  # the weight of a new message
SAMPLE_DAMPING = 0.8
# Averages hide the few symbols that are still in doubt, so a message's variance stays above this
# share of the variance that it answers (or of this share itself, if that is less).
DOUBT = 0.15
MOST_SYMBOL_SHARE = 0.9  # of the variance left by the constellation; from 1 on, EP has no answer
MOST_SAMPLE_SHARE = 1 - 1e-4  # the same for the channel
LEAST_CURVATURE = 1e-6  # of a saturated ADC, relative to an ideal one
PREDICTION_LIMIT = 30.0  # in standard deviations of the ADC's input; only a wrong model gets there
TINY = 1e-12  # the least variance of a symbol
UNKNOWN = 1e24  # the variance of a message that says nothing
# The log-likelihood ratios from which noise counts as missing: on all antennas, and on one alone.
COMMON_EVIDENCE = 5.0
ANTENNA_EVIDENCE = 4.0
SYMBOL_EVIDENCE = 3.0  # the same for noise that enters with OFDM's symbols
SMEAR_DAMPING = 0.5  # the weight of a new estimate of that noise
MOST_SMEAR = 100.0  # and its limit, which only a wrong channel reaches
MOST_BOOST = 3.0  # of an excess in the residual, for what a coarse ADC or a dense QAM hides of it
# With one variance for all symbols, a few wrong decisions confirm themselves unseen, and their
# estimates are no better than before any feedback. So the LLRs of a frame that is nearly sure of
# all its symbols go back to about the first iteration's variance.
SURE_SHARE = 0.1  # of the variance left by the constellation; below it, a frame counts as sure
CAUTION = 1.6  # times the variance that feedback removed is put back, once the frame has no doubt
MOST_WIDENING = 3.5  # of the variance; beyond it, feedback has resolved what no filter could
# Two streams with nearly the same channel, as in line of sight, can swap their symbols unseen.
# Feedback then settles on one reading and grows sure of it. So the result is mixed with the first,
# linear estimate, whose weight is the streams' squared correlation less this.
ALIKE = 0.5


def tolerance(iterations: int) -> float:
    """A frame stops once its estimates move, in mean square, by this share of their variance.

    Many small moves can add up, so more iterations ask for smaller ones.
    """
    return 0.001 * min(1, 6 / iterations) ** 2
