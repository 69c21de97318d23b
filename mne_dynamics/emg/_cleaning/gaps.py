"""Telling dropouts from silent rest and from clipping, and making a trace."""

import numpy as np

from ..._data.spans import runs
from .._layout import Layout
from .._trace import NEGLIGIBLE, Trace, blocks, joined, thinned
from .envelope import as_signal, is_envelope
from .upsampling import find_upsampling

_LONG_FLAT = 0.1  # s: no noise repeats a value for so long. Also the shortest span.
_SHORT_FLAT, _MIN_TIES = 0.008, 4  # s and samples: a lost packet of a wireless link
_SHORT_LINE = 0.02  # s, for which no noise is straight
_CLIFF = 10.0  # usual steps, by which a signal falls to a value that marks a loss
_BRIEF = 0.25  # s: a burst on both sides of a shorter dropout is one burst
_COARSE = 0.15  # the share of ties at which rest is lost in the converter's steps
_OFTEN_FLAT = 0.05  # of the time, which a signal with silent rest exceeds
_NO_CONTRAST = 3.0  # the ratio of high to low amplitudes within a steady signal


def make_trace(
    spans: list[tuple[int, np.ndarray]],
    layout: Layout,
    rate: float,
    envelope: bool | None = None,
) -> Trace:
    """Join (first sample, data) spans, averaged down to no less than ``rate``.

    Flat stretches are dropouts and are left out, unless they are the rest itself,
    as after a noise gate or a coarse converter. That rest gets a trace of noise.
    """
    least = int(_LONG_FLAT * (sfreq := layout.sfreq))
    signals = [x for _, x in spans]
    if envelope is None:
        envelope = is_envelope(joined(signals), sfreq)
    noise, gaps = 0.0, None
    if envelope:
        gaps = [_cliffs(x, sfreq) for x in signals]
    else:
        noise, gaps = _silent_rest(signals, [_flats(x, least) for x in signals], sfreq)
    if gaps is None:
        gaps = [np.vstack([_dropouts(x, sfreq), _lines(x, sfreq)]) for x in signals]
        gaps = [gap[gap[:, 0].argsort()] for gap in gaps]
    parts, origins, resumes = [], [], []
    for (origin, x), gap in zip(spans, gaps, strict=True):
        last = -np.inf
        for start, stop in np.r_[0, gap.ravel(), len(x)].reshape(-1, 2):
            if stop - start >= least:
                parts.append(x[start:stop])
                origins.append(origin + start)
                resumes.append(start - last < _BRIEF * sfreq)
                last = stop
    if not parts:
        return Trace(sfreq=sfreq)
    edges, starts = np.cumsum([0, *map(len, parts)]), np.array(origins)
    trace = Trace(joined(parts), edges, starts, 1, sfreq, envelope=envelope)
    trace.ticks = np.round(layout.clock(starts[:, None])[:, 0] * sfreq).astype(int)
    trace.resumes = np.array(resumes, bool)
    trace = trace.slower(*find_upsampling(parts, sfreq))
    trace = trace.slower(max(int(trace.sfreq / rate), 1))
    if envelope and len(trace.data) > 1:
        trace.data, trace.lift = as_signal(trace.data)
    elif noise:
        trace.data = trace.data + noise * _dither(trace.data)
    return trace


def fill_lost_samples(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Interpolate losses too brief to be dropouts, if one value marks them all.

    That is zero under an offset, or any value further from the others than their range.
    """
    low, high = x.min(), x.max()
    inner = x != (marker := low if 2 * x.mean() > low + high else high)
    low, high = x.min(where=inner, initial=high), x.max(where=inner, initial=low)
    if max(low - marker, marker - high) <= high - low:
        marker, some = 0, thinned(x[1:])
        if np.median(abs(some)) <= _CLIFF * np.median(abs(some - thinned(x[:-1]))):
            return x
    lost = runs(x == marker)
    lost = lost[np.diff(lost)[:, 0] <= max(_SHORT_FLAT * sfreq, _MIN_TIES)]
    if not len(lost):
        return x
    at = np.concatenate([np.arange(*run) for run in lost])
    x, beside = x.copy(), np.clip(lost - [1, 0], 0, len(x) - 1).ravel()
    x[at] = np.interp(at, beside := beside[x[beside] != marker], x[beside])
    return x


def _dither(x: np.ndarray) -> np.ndarray:
    """Make noise that counts from the largest value, so that cropping leaves it."""
    anchor = int(x.argmax()) if len(x) else 0
    before, after = np.random.default_rng(0), np.random.default_rng(1)
    parts = before.standard_normal(anchor)[::-1], after.standard_normal(len(x) - anchor)
    return np.concatenate(parts)


def _flats(x: np.ndarray, n_ties: int) -> np.ndarray:
    """Find where a value is repeated at least ``n_ties`` times, shape (n, 2)."""
    found = runs(x[1:] == x[:-1])
    return found[found[:, 1] - found[:, 0] >= n_ties] + [0, 1]


def _dropouts(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Find the long flats, and the short ones that are not clipping."""
    flats = _flats(x, max(int(_SHORT_FLAT * sfreq), _MIN_TIES))
    clipped = np.isin(values := x[flats[:, 0]], [x.min(), x.max()]) & (values != 0)
    return flats[~clipped | (np.diff(flats)[:, 0] > int(_LONG_FLAT * sfreq))]


def _lines(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Find the dropouts that were filled with a sloping line."""
    steps = np.subtract(x[1:], x[:-1], out=np.empty(len(x) - 1, np.float32))
    bends = np.diff(steps)
    if not len(np.abs(bends, out=bends)):
        return np.empty((0, 2), int)
    usual = np.median(thinned(bends))
    found = runs((bends < NEGLIGIBLE * usual) & (steps[1:] != 0))
    return found[found[:, 1] - found[:, 0] >= _SHORT_LINE * sfreq + _MIN_TIES] + [0, 2]


def _cliffs(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Find the dropouts of an envelope, whose other flats are reached smoothly."""
    flats, steps = _dropouts(x, sfreq), abs(np.diff(x))
    if not len(flats) or not steps.any():
        return flats
    jumps = np.r_[np.inf, steps, np.inf][flats].min(axis=1)
    return flats[jumps > _CLIFF * np.median(steps[steps > 0])]


def _has_rest(pieces: list[np.ndarray], steps: np.ndarray, sfreq: float) -> bool:
    """Tell whether what lies between flats has both rest and bursts.

    The mean steps of blocks show them through drift and line noise, and their
    deviations through the wide band of noise at a high rate.
    """
    size = int(_LONG_FLAT * sfreq / 2)
    spreads = np.concatenate([blocks(piece, size).std(axis=1) for piece in pieces])
    ranges = (np.quantile(x, [0.2, 0.9]) for x in (steps, spreads) if len(x))
    return any(high >= _NO_CONTRAST * low for low, high in ranges)


def _silent_rest(
    signals: list[np.ndarray], flats: list[np.ndarray], sfreq: float
) -> tuple[float, list[np.ndarray] | None]:
    """Give the noise that rest lacks and the flats that are still gaps, or None."""
    n_ties = sum(np.count_nonzero(x[1:] == x[:-1]) for x in signals)
    if n_ties < _OFTEN_FLAT * sum(map(len, signals)):
        return 0.0, None
    pieces = [
        piece
        for x, flat in zip(signals, flats, strict=True)
        for piece in np.split(x, flat.ravel())[::2]
    ]
    steps = abs(np.concatenate([np.diff(piece) for piece in pieces]))
    usual = blocks(steps, int(_LONG_FLAT * sfreq / 2)).mean(axis=1)
    if not usual.any():
        return 0.0, None
    quantum = np.min(steps, where=steps > 0, initial=np.inf)
    # Half a step of noise hides the flicker of the last bit.
    noise = quantum / 2 if np.mean(steps == 0) > _COARSE else 0.0
    share = sum(np.diff(flat).sum() for flat in flats) / sum(map(len, signals))
    often = share > _OFTEN_FLAT and sum(map(len, flats)) > 3
    if often and not _has_rest(pieces, usual, sfreq):
        return max(noise, NEGLIGIBLE * np.median(usual)), [f[:0] for f in flats]
    if not noise:
        return 0.0, None
    away = [
        flat[abs(x[flat[:, 0]] - np.median(x)) > 2.5 * quantum]
        for x, flat in zip(signals, flats, strict=True)
    ]
    return noise, away
