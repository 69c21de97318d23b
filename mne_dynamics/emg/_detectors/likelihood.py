"""The default detector: the muscle's level as a hidden Markov model.

The whitened power p of a frame, over that of rest, is a level L times a chi-square
variable of n degrees of freedom, over n. L is 1 at rest, or else one of states
3 dB apart, from weak tone to the strongest burst. It drifts to the next, or jumps to
any. A transient, such as a stimulus or one motor unit's potential, hides it briefly.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.special import gammaln

from .._cleaning.rest import Rest
from .._trace import BATCH, TINY, WEAKEST, decibels
from .markov import steady_posteriors, with_transients
from .transients import Signs, find_signs

_STEP, _STRONGEST = 3.0, 80.0  # dB between the states, and of the highest
# The power that favours neither rest nor the weakest level.
EVEN = np.log(10) * WEAKEST / 10 / (1 - 10 ** (-WEAKEST / 10))
_BANDWIDTH = 130.0  # Hz that the potentials of a muscle fill
# Rates in a second: of a jump to one given level, of a return to rest, of a drift by
# one state, and of transients.
_JUMPS, _ENDS, _DRIFTS, _TRANSIENTS = 0.01, 2.0, 3.0, 2.0
# The longest transient, in s. One that needs a third frame is so much rarer, since a
# tremor's bursts are hardly longer.
TRANSIENT, _RARER = 0.025, 0.005
_FLAT = 0.1  # the density of a transient's log power, which may be anything in 45 dB
_LEAST_DENSITY = 1e-9  # which keeps products of probabilities within single precision
# The chain forgets within so many frames, so chunks that overlap by them run together.
_MARGIN, _CHUNK = 40, 200


@dataclass
class Levels:
    """What the chain says of each frame."""

    level: np.ndarray  # in dB over rest
    transient: np.ndarray  # the probability that a transient hides it
    signs: Signs


def _moves(size: int, rate: float) -> np.ndarray:
    """Give the probabilities (to, from) of the next frame's level."""
    moves = np.full((size, size), _JUMPS / rate)
    moves[1:, 1:] += _DRIFTS / rate * (np.eye(size - 1, k=1) + np.eye(size - 1, k=-1))
    moves[0, 1:] = _ENDS / rate
    return moves + np.diag(1 - moves.sum(axis=0))


def _densities(
    power: np.ndarray,
    signs: Signs,
    at: np.ndarray,
    levels: np.ndarray,
    shapes: np.ndarray,
) -> np.ndarray:
    """Get the gamma density of log power at each level, over that of a transient.

    The frames ``at`` have shape (n_frames, n_chunks). A spike counts against all
    levels. Ringing counts against no lower level, and as a slow tail, for none.
    """
    power = power[at]
    offsets = shapes * np.log(shapes / levels) - gammaln(shapes) - np.log(_FLAT)
    weights = np.array([shapes, -shapes / levels, offsets, 0 * shapes + 1], np.float32)
    features = np.log(power + TINY), power, np.ones_like(power), np.log(signs.blunt[at])
    densities = weights.T @ np.stack(features, 1)
    np.maximum(densities, np.log(np.float32(_LEAST_DENSITY)), out=densities)
    np.exp(densities, out=densities)
    t, chunk = np.nonzero((power <= signs.ringing[at]) & (power > EVEN))
    own, lower = densities[t, :, chunk], levels < power[t, chunk, None]
    own = np.where(signs.slow[at[t, chunk], None], np.minimum(own, 1), own)
    densities[t, :, chunk] = np.maximum(own, lower)
    return densities


def _summarize(posteriors: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Give the level and the probability of a transient, shape (2, frames, chunks).

    The level is the mean of the middle third of its posterior. Like the median this
    ignores the tails, but it does not jump between two modes.
    """
    tails = np.tri(len(states), dtype=np.float32).T @ posteriors
    hidden = np.maximum(1 - tails[:, 0], 0)
    # Under a transient the level is the one to which it returns.
    for t in range(len(tails) - 2, -1, -1):
        tails[t] += hidden[t] * tails[t + 1]
    tails -= 1 / 3
    np.clip(tails, 0, 1 / 3, out=tails)
    return np.array([3 * np.diff(states, prepend=0).astype(np.float32) @ tails, hidden])


def _mirrored(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order the frames in whole chunks, and mark those between the margins that count.

    Each span is mirrored at its ends, so that it says nothing about the next.
    """
    spans = [np.arange(start, stop, dtype=np.int32) for start, stop in pairwise(edges)]
    order = np.concatenate([np.pad(x, _MARGIN // 2, "symmetric") for x in spans])
    real = np.concatenate([np.pad(x >= 0, _MARGIN // 2) for x in spans])
    return np.pad(order, (_MARGIN, _MARGIN + -len(order) % _CHUNK), "symmetric"), real


def follow_level(rest: Rest, min_duration: float) -> Levels:
    """Find the level in each frame. No transient lasts as long as ``min_duration``."""
    frames, rate = rest.frames, rest.frames.rate
    longest = int(np.ceil(min(TRANSIENT, min_duration) * rate))
    power = np.minimum(rest.power, 10 ** (_STRONGEST / 10))
    signs = find_signs(rest)
    top = float(decibels(ndimage.minimum_filter1d(power, max(longest, 1)).max()))
    states = np.r_[0, np.arange(WEAKEST, max(top, WEAKEST) + _STEP, _STEP)]
    levels = 10 ** (states / 10)
    # Satterthwaite's degrees of freedom, for the sum of the noise and the muscle.
    noise = frames.size / rest.redundancy
    muscle = min(2 * _BANDWIDTH / rate, noise)
    dof = levels**2 / ((2 * levels - 1) / noise + (levels - 1) ** 2 / muscle)
    chances = _TRANSIENTS / rate / 2 * np.array([1, 1, _RARER])[:longest]
    chain = with_transients(_moves(len(levels), rate), chances)

    order, real = _mirrored(frames.edges)
    chunks = sliding_window_view(order, _CHUNK + 2 * _MARGIN)[::_CHUNK]
    found = np.empty((2, len(chunks), _CHUNK), np.float32)
    room = max(len(rest.trace.data) - 2 * len(power), 4 * BATCH)
    n_batches = chunks.size * len(levels) // room + 1
    for batch in np.array_split(np.arange(len(chunks)), min(n_batches, len(chunks))):
        at = np.ascontiguousarray(chunks[batch].T)
        densities = _densities(power, signs, at, levels, dof / 2)
        posteriors = steady_posteriors(densities, chain)
        del densities
        found[:, batch] = _summarize(posteriors[_MARGIN:], states)[:, :_CHUNK].mT
    level, transient = (x.ravel()[: len(real)][real] for x in found)
    return Levels(level, transient, signs)
