"""Each onset as a change point of the variance, and how sure it is."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from .._cleaning.rest import Rest
from .._detectors.likelihood import Levels
from .._trace import batches, decibels
from .movements import HELD, Movements

_RAMPS = (0.0, 0.005, 0.01, 0.02)  # s, in which a burst leaves the noise
_LEVELS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # added variance, over the background
# Only the departure from rest matters, not how a strong burst grows on.
_MAX_POWER = 1.5 * _LEVELS[-1]
_SEARCH = 0.05  # s to either side of the knee
_N_ITERATIONS, _PRIOR_COUNT = 20, 0.5  # for the shares of the ramps: Jeffreys' prior
# The first motor units to fire are the smallest, and are lost in the noise for so many
# seconds, over the root of the burst's amplitude. Fitted to simulated units.
_HIDDEN = 0.014
CONFIDENCE_SPAN = 0.01  # s


def _scaled_power(
    rest: Rest, levels: Levels, found: Movements, samples: np.ndarray
) -> np.ndarray:
    """Give the power of samples over each burst's background, transients included."""
    at = rest.frames.of(samples)
    after = at - found.limits[:, :1]
    signs = levels.signs
    passing = (levels.transient[at] > 0.5) * rest.power[at]
    dying = np.exp(np.log(signs.decay) * np.maximum(after, 0), dtype=np.float32)
    dying *= signs.ringing[found.limits[:, :1]]
    # The level cannot be seen under a slow tail, which may thus outlast the knee.
    before = np.logical_and.accumulate((after < 0) | signs.slow[at], axis=1)
    passing = np.where(before, np.maximum(passing, signs.ringing[at]), dying)
    base = 10 ** (found.base / 10)
    variance = rest.variance[at] * np.maximum(base[:, None], passing)
    return np.minimum(rest.trace.data[samples] ** 2 / variance, _MAX_POWER)


def sums_ahead(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weigh each row from each of its samples on. The last weight holds to its end.

    Shapes are (n_rows, n) and (..., n_lags), and that of the sums (..., n_rows, n).
    """
    tails = np.zeros((len(x), x.shape[1] + weights.shape[-1] - 1), x.dtype)
    tails[:, : x.shape[1]] = np.cumsum(x[:, ::-1], axis=1)[:, ::-1]
    lagged = sliding_window_view(tails, x.shape[1], axis=1).swapaxes(0, 1)
    return np.tensordot(np.diff(weights, prepend=x.dtype.type(0)), lagged, 1)


def onset_posteriors(
    rest: Rest, levels: Levels, found: Movements
) -> tuple[np.ndarray, np.ndarray]:
    """Get the shifts of an onset from its knee, and their probabilities.

    From the onset the variance v rises from 1 in a step or a ramp, which gains
    sum(x² (1 - 1 / v) - log v) / 2 over the background. How often each length of ramp
    occurs is learned from all bursts together.
    """
    trace, reach = rest.trace, rest.trace.samples(_SEARCH)
    shifts = np.arange(-reach, reach + 1)
    lengths = np.maximum(trace.sfreq * np.array(_RAMPS), 0.5)[:, None]
    ramps = np.minimum((np.arange(len(shifts)) + 0.5) / lengths, 1)
    variances = 1 + np.multiply.outer(_LEVELS, ramps**2).astype(np.float32)
    costs = np.cumsum(np.log(variances), axis=-1)
    starts, stops = rest.frames.starts[found.limits].T
    earliest = np.maximum(trace.edges[trace.span_of(starts)], np.r_[0, stops][:-1])
    joint = np.empty((len(_RAMPS), len(starts), len(shifts)), np.float32)
    for part in batches(len(starts), variances.size):
        rows = np.arange(len(starts))[part]
        samples = starts[rows, None] + shifts
        inside = (samples >= earliest[rows, None]) & (samples < stops[rows, None])
        power = _scaled_power(rest, levels, found[rows], samples * inside) * inside
        fit = sums_ahead(power, 1 - 1 / variances[..., : trace.samples(_RAMPS[-1]) + 1])
        counts = np.minimum(stops[rows, None], samples[:, -1:] + 1) - samples
        fit -= costs.take(np.maximum(counts - 1, 0), axis=-1)
        fit[..., ~inside] = -np.inf
        fit -= fit.max(axis=(0, 1)).max(axis=1, keepdims=True)
        fit *= 0.5 / rest.redundancy
        joint[:, rows] = np.exp(np.maximum(fit, -50, out=fit), out=fit).sum(axis=0)
    by_ramp, shares = joint.sum(axis=2).T, np.ones(len(_RAMPS))
    for _ in range(_N_ITERATIONS):
        counts = shares * np.sum(by_ramp / (by_ramp @ shares)[:, None], axis=0)
        shares = _PRIOR_COUNT + counts
    posteriors = np.tensordot(shares.astype(np.float32), joint, 1)
    return shifts, posteriors / posteriors.sum(axis=1, keepdims=True)


def midmean(shifts: np.ndarray, posteriors: np.ndarray) -> np.ndarray:
    """Average the middle third of each posterior."""
    middle = np.clip(np.cumsum(posteriors, axis=1), 1 / 3, 2 / 3)
    return 3 * np.diff(middle, prepend=1 / 3) @ shifts


def _under_way(rest: Rest, found: Movements) -> np.ndarray:
    """Find the frame from which the power stays past half way, up to the upper part.

    An envelope cannot fall back, so only its upper part is sure.
    """
    starts, lags = found.limits[:, 0], np.arange(rest.frames.count(HELD))
    power = decibels(rest.power.take(starts[:, None] + lags, mode="clip"))
    rising = ~np.logical_or.accumulate(power >= found.upper[:, None], axis=1)
    low = rest.trace.envelope | (power < (found.base + found.peak)[:, None] / 2)
    waits = np.max((lags + 1) * (rising & low), axis=1)
    return np.minimum(starts + waits, found.limits[:, 1])


def rate_onsets(
    rest: Rest,
    levels: Levels,
    found: Movements,
    onsets: np.ndarray,
    errors: np.ndarray,
    chances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the confidence and uncertainty of onsets, whose errors have such chances.

    Onsets and errors are in samples. Two things widen the change point's own spread.
    Motor units hide in the noise, or in a transient's ringing. And a soft start might
    be put anywhere from the earliest knee to where the burst is surely under way,
    a range that is taken to be two deviations wide.
    """
    frames, sfreq, starts = rest.frames, rest.trace.sfreq, found.limits[:, 0]
    cover = np.maximum(found.base, decibels(levels.signs.ringing[starts]))
    hidden = _HIDDEN * 10 ** (np.minimum(cover - found.peak, 0) / 40)
    late = frames.starts[_under_way(rest, found)] - onsets
    early = frames.starts[starts] - frames.starts[found.earliest]
    soft = (np.maximum(late, 0) + early) / sfreq / 2
    # An onset lies anywhere within its sample, which adds a twelfth of its square.
    spread = np.sqrt(hidden**2 + soft**2 + sfreq**-2 / 12).astype(np.float32)[:, None]
    errors = errors.astype(np.float32) / sfreq
    low, high = (ndtr((errors + k * CONFIDENCE_SPAN) / spread) for k in (-1, 1))
    confidence = np.minimum(np.vecdot(chances, high - low), 1)
    variance = np.vecdot(chances, errors**2) + spread[:, 0] ** 2
    return confidence.astype(float), np.sqrt(variance, dtype=float)
