"""Finding the movements within a stretch of activity.

A stretch may hold weak tone that runs into a movement, or several movements on a
raised floor. Each is judged against what lies just beside it.
"""

import numpy as np
from scipy.signal import find_peaks

from .._detectors.likelihood import EVEN
from .._trace import decibels
from .power import COARSE, LEADS, Power

_VALLEY = 12.0  # dB that part two movements; a steady contraction dips by less
_RISE = 9.0  # dB by which a movement must leave a plateau
_PLAIN_RISE = 18.0  # dB: eight times the amplitude, beside which any plateau is weak
_LEVEL = 3.5  # dB to either side of its median, within which a plateau lies
_MIN_PLATEAU = 0.15  # s; a shorter one is the recruitment that starts the movement
_MIN_CUT_PLATEAU = 0.04  # s, of one whose other end lies beyond the data
_RANGE = 1e4  # activity below a hundredth of a burst's amplitude is not its start
# Nor, in the first guess, is activity so many times weaker than its peak, up to such a
# power: a rest that stirs, and the tone that readies a strong movement.
_FAINT = (16.0, 2.0), (1000.0, 30.0)
_MIN_PAUSE = 0.08  # s; across a shorter valley a movement just goes on
_MIN_CONTRAST = 30.0  # spikes nearby never raise the background closer to a peak
_MAX_COUNTED = 4.0  # times the background, so that a lone spike draws no onset far


def _plateau(level: np.ndarray, least: int, base: float) -> int | None:
    """Find the end of weak, steady activity before a peak, at the last of ``level``.

    A plateau lasts longer than the rise from it, which no gradual ramp does. ``base``
    is the level of the valley beside the peak, or 0 for rest.
    """
    lead = level[: np.argmax(level >= level[-1] - _RISE + _LEVEL)]
    if len(lead) < least:
        return None
    height = np.median(lead)
    # Activity more than half way up from the base is part of the contraction.
    above = height - base
    needed = _RISE if base and above < _LEVEL else np.clip(above, _VALLEY, _PLAIN_RISE)
    if level[-1] - height < needed:
        return None
    foot = np.flatnonzero(lead < height + _LEVEL)[-1]
    rise = np.argmax(level[foot:] >= height + _RISE)
    steady = np.sum(abs(lead - height) < _LEVEL)
    return int(foot) if steady >= max(least, 2 * rise) else None


def _edge(
    power: Power,
    fine: np.ndarray,
    coarse: np.ndarray,
    first: int,
    parted: bool,
    valley: float,
) -> tuple[int, float, float]:
    """Find where a movement leaves its background.

    Also gives the power against which its edge is placed, and the one measured.

    The series run from the neighbouring movement to this one's peak, forward or
    backward in time. The activity starts at ``first``, in a valley if ``parted``.
    ``valley`` is the power in the deepest valley beside the peak, or 0.
    """
    peak, half = coarse[-1], power.trace.samples(COARSE / 2)
    cut = first < half / 2 and not parted
    least = power.trace.samples(_MIN_CUT_PLATEAU if cut else _MIN_PLATEAU)
    foot = None
    if len(coarse) - first > least:
        foot = _plateau(
            decibels(coarse[first:]),
            least,
            float(decibels(valley)) if valley > 1 else 0,
        )
    lowest = coarse[first] if parted else 1.0
    if foot is not None:
        lowest = np.median(coarse[first : first + foot + 1])
        first += foot
    around = max(power.background(fine[:first]), lowest)
    background = max(min(around, peak / _MIN_CONTRAST), lowest, peak / _RANGE, 1)
    reference = max(background, *(min(peak / factor, most) for factor, most in _FAINT))
    # The start of the sum of evidence that is largest once the movement is under way.
    sure = np.argmax(coarse[first:] >= min(peak, 10 ** (_VALLEY / 10) * reference))
    if foot is not None:
        sure, first = sure + half, max(first - half, 0)
    if reference == 1 and foot is None and not parted:
        return first, background, around
    gains = np.minimum(fine[first : first + sure + half] / reference, _MAX_COUNTED)
    late = int(np.argmin(np.r_[0, np.cumsum(gains - EVEN)[:-1]]))
    return first + late, background, around


def _peaks(power: Power, start: int, stop: int) -> list[int]:
    """Find the peaks of a stretch that deep valleys part."""
    coarse = power.coarse[start:stop]
    if stop - start > 3 * power.trace.samples(COARSE):
        step = power.trace.samples(COARSE / 10)
        highest = np.maximum.reduceat(coarse, np.arange(0, len(coarse), step))
        level = np.r_[-np.inf, decibels(highest), -np.inf]
        # Equal peaks, as in a clipped envelope, would all count as the highest.
        level += 1e-9 * np.arange(len(level))
        firsts = step * (find_peaks(level, prominence=_VALLEY)[0] - 1)
        return [int(start + k + coarse[k : k + step].argmax()) for k in firsts]
    return [start + int(coarse.argmax())]


def _room(power: Power, stretches: np.ndarray) -> np.ndarray:
    """Give the limits of the rest around each stretch, single motor units included."""
    trace, dense = power.trace, power.is_dense(stretches)
    (starts, stops), spans = stretches.T, trace.span_of(stretches[:, 0])
    before = np.r_[0, stops[dense]][np.searchsorted(starts[dense], starts)]
    after = np.r_[starts[dense], len(trace.data)][np.searchsorted(starts[dense], stops)]
    return np.c_[
        np.maximum(before, trace.edges[spans]),
        np.minimum(after, trace.edges[spans + 1]),
    ]


def find_movements(
    power: Power, stretches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the movements' limits, and three powers of the background of each.

    Those are the one for placing the onset, and those measured before and after.
    """
    limits: list[list[int]] = []
    backgrounds: list[list[float]] = []
    fine, coarse, pause = power.fine, power.coarse, power.trace.samples(_MIN_PAUSE)
    for (start, stop), (earliest, latest) in zip(
        stretches.tolist(), _room(power, stretches).tolist(), strict=True
    ):
        peaks = _peaks(power, start, stop)
        valleys = [
            a + int(coarse[a:b].argmin())
            for a, b in zip(peaks, peaks[1:], strict=False)
        ]
        ends = [start, *valleys, stop]
        for k, peak in enumerate(peaks):
            valley = min(coarse[valleys[max(k - 1, 0) : k + 1]], default=0)
            final = k == len(valleys)
            rising = slice(earliest, peak + 1)
            falling = slice(peak, latest if final else ends[k + 1])
            onset, background, before = _edge(
                power, fine[rising], coarse[rising], ends[k] - earliest, k > 0, valley
            )
            offset, _, after = _edge(
                power,
                fine[falling][::-1],
                coarse[falling][::-1],
                falling.stop - ends[k + 1],
                not final,
                valley,
            )
            goes_on = k and coarse[peak] < LEADS * coarse[peaks[k - 1]]
            if goes_on and earliest + onset - limits[-1][1] < pause:
                limits[-1][1], backgrounds[-1][2] = falling.stop - offset, after
            else:
                limits.append([earliest + onset, falling.stop - offset])
                backgrounds.append([background, before, after])
            earliest = min(falling.stop - offset, ends[k + 1])
    return np.array(limits, int).reshape(-1, 2), np.reshape(backgrounds, (-1, 3))
