"""The paper's formulas, word for word, in float64 NumPy. One frame at a time: h is [R, T, L]."""

import itertools

import numpy as np
from scipy.special import log_ndtr, logsumexp


def log_cell(lower, upper, mean, std):
    low, high = (lower - mean) / std, (upper - mean) / std
    near, far = np.maximum(low, -high), np.maximum(high, -low)
    return log_ndtr(-near) + np.log(-np.expm1(log_ndtr(-far) - log_ndtr(-near)))


def log_sample(y, mean, variance, adc):
    """log P(y | mean) over the last axis; adc is (levels, thresholds), a list of them, or None."""
    if isinstance(adc, list):
        return sum(
            log_sample(y[[r]], mean[..., [r]], variance[[r]], own) for r, own in enumerate(adc)
        )
    if adc is None:
        return -np.sum(np.abs(y - mean) ** 2 / variance, -1)
    levels, thresholds = adc
    edges = np.concatenate([[-np.inf], thresholds, [np.inf]])
    total = 0
    for part in (np.real, np.imag):
        cell = np.argmin(np.abs(part(y)[:, None] - levels), 1)
        total += log_cell(edges[cell], edges[cell + 1], part(mean), np.sqrt(variance / 2))
    return total.sum(-1)


class Frame:
    """The sparse model of one frame; `log_prior` is [T, N, M] and `err_var` like h."""

    def __init__(self, y, h, no, taps, adc, points, log_prior=None, err_var=0.0):
        self.y, self.h, self.no, self.adc, self.points = y, h, no, adc, points
        self.dominant = list(np.flatnonzero(taps))
        self.streams, self.length = h.shape[1], y.shape[1] - h.shape[2] + 1
        energy = np.mean(np.abs(points) ** 2)
        self.noise_power = energy * (np.abs(h) ** 2 * ~taps + err_var).sum(1)
        self.vectors = np.array(list(itertools.product(range(len(points)), repeat=self.streams)))
        self.prior = np.zeros((self.length, len(self.vectors)))
        for t in range(self.streams if log_prior is not None else 0):
            self.prior += log_prior[t][:, self.vectors[:, t]]

    def active(self, n, delays):
        return [delay for delay in delays if 0 <= n - delay < self.length]

    def log_likelihood(self, n, symbol_under):
        """`symbol_under[delay]` is an array of indices of symbol vectors."""
        carrying = self.active(n, range(self.h.shape[2]))
        variance = self.no + self.noise_power[:, carrying].sum(1)
        mean = sum(
            self.points[self.vectors[index]] @ self.h[:, :, delay].T
            for delay, index in symbol_under.items()
        )
        return log_sample(self.y[:, n], mean, variance, self.adc)

    def per_stream(self, joint):
        logits = np.array(
            [
                [logsumexp(joint[:, column == m], 1) for m in range(len(self.points))]
                for column in self.vectors.T
            ]
        ).transpose(0, 2, 1)
        return logits - logsumexp(logits, -1, keepdims=True)


def enumeration(frame):
    """Log-posteriors [T, N, M], summed over all transmit sequences."""
    size = len(frame.vectors)
    sequences = np.indices((size,) * frame.length).reshape(frame.length, -1)
    total = sum(frame.prior[n][sequences[n]] for n in range(frame.length))
    for n in range(frame.y.shape[1]):
        if delays := frame.active(n, frame.dominant):
            total = total + frame.log_likelihood(n, {d: sequences[n - d] for d in delays})
    joint = [[logsumexp(total[row == k]) for k in range(size)] for row in sequences]
    return frame.per_stream(np.array(joint))


def belief_propagation(frame, iterations=3):
    """Algorithm 3, with the prior as one more factor at each symbol."""
    size, slots = len(frame.vectors), range(frame.length)
    outgoing = {(n, n + d): frame.prior[n] for n in slots for d in frame.dominant}
    replies = {}
    for _ in range(iterations):
        for n in range(frame.y.shape[1]):
            if not (delays := frame.active(n, frame.dominant)):
                continue
            grid = np.indices((size,) * len(delays)).reshape(len(delays), -1)
            under = dict(zip(delays, grid, strict=True))
            table = frame.log_likelihood(n, under)
            for d in delays:
                terms = table + sum(outgoing[n - m, n][under[m]] for m in delays if m != d)
                terms = np.moveaxis(terms.reshape((size,) * len(delays)), delays.index(d), 0)
                replies[n, n - d] = logsumexp(terms.reshape(size, -1), 1)
        for n, d in itertools.product(slots, frame.dominant):
            message = frame.prior[n] + sum(replies[n + m, n] for m in frame.dominant if m != d)
            outgoing[n, n + d] = message - logsumexp(message)
    joint = [frame.prior[n] + sum(replies[n + d, n] for d in frame.dominant) for n in slots]
    return frame.per_stream(np.array(joint))


def bit_labels(num_points):
    bits = num_points.bit_length() - 1
    return np.array(list(itertools.product((0, 1), repeat=bits)))


def llrs(logits):
    """[..., N * bits] from [..., N, M]."""
    columns = bit_labels(logits.shape[-1]).T
    ratios = [
        logsumexp(logits[..., c == 1], -1) - logsumexp(logits[..., c == 0], -1) for c in columns
    ]
    return np.stack(ratios, -1).reshape(*logits.shape[:-2], -1)


def symbol_logits(llr, num_points):
    """[..., N, M] from [..., N * bits]."""
    labels = bit_labels(num_points)
    return llr.reshape(*llr.shape[:-1], -1, labels.shape[1]) @ labels.T


def nmse(h, no, taps, thresholds):
    power = (np.abs(h) ** 2).sum(1)
    dominant, weak = power[:, taps].sum(1), power[:, ~taps].sum(1)
    return sum(
        np.sum(
            (no + weak) / no * ((1 - np.sqrt(no / (no + weak))) ** 2 + weak / (2 * b**2 + dominant))
        )
        for b in thresholds
    )


def select(h, no, thresholds, max_taps, threshold, max_span):
    """Algorithm 1."""
    taps = np.zeros(h.shape[2], bool)
    while taps.sum() < max_taps and (not taps.any() or nmse(h, no, taps, thresholds) > threshold):
        nonzero = np.flatnonzero(np.abs(h).sum((0, 1)) * ~taps)
        trials = [taps | (np.arange(taps.size) == delay) for delay in nonzero]
        trials = [trial for trial in trials if np.ptp(np.flatnonzero(trial)) < max_span]
        if not trials:
            break
        taps = min(trials, key=lambda trial: nmse(h, no, trial, thresholds))
    return taps


def convolve(x, h):
    """[R, N + L - 1] from x [T, N]."""
    return np.array([sum(map(np.convolve, x, antenna)) for antenna in h])
