"""The part of some signals that follows a stimulus.

Signals are (n_signals, n_times) arrays that are NaN where data are left out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, stats

from .._data.series import Series
from .._data.spans import Span, split_raw
from .._utils.checks import check_events, check_number

_TOP = 40.0  # Hz, up to which a response is looked for; line noise lies above
_PADDING = 4  # of the spectrum in which the rate is refined
_RATE_TOL = 0.005  # how far a stated rate may be from the true one
NOTHING_LOCKED = (
    "No component follows the stimulus more than chance would. Check freq, or use "
    "events if the stimuli are jittered."
)


@dataclass
class Repeats:
    """Groups of onsets that each have one response, of one length."""

    onsets: list[np.ndarray]
    length: int
    top: float  # the highest frequency of interest, in cycles a sample

    def cut(self, x: np.ndarray, group: int) -> np.ndarray:
        """Get a group's whole and clean trials, shape (n_signals, n_trials, length)."""
        onsets = self.onsets[group]
        rows = onsets[(onsets >= 0) & (onsets + self.length <= x.shape[1]), None]
        rows = rows + np.arange(self.length)
        return x[:, rows[~np.isnan(x[0, rows]).any(axis=1)]]


def find_locked(
    series: Series, unmixing: np.ndarray, freq: Any, events: Any
) -> tuple[np.ndarray, Repeats, list[int], np.ndarray]:
    """Find the components of Raw that follow a stimulus, given its rate or events.

    Returns all components, the repeats, the components that stand out, and the scores.
    """
    if (freq is None) == (events is None):
        raise ValueError("Give either freq or events.")
    raw, sfreq, parts = series.inst, series.sfreq, series.segments(unmixing)
    x = np.full((len(unmixing), raw.n_times), np.nan)
    for (start, stop), part in zip(series.spans, parts, strict=True):
        # A span loses its last sample, so that no trial reaches across a join.
        stop -= stop < raw.n_times
        x[:, start:stop] = part[: stop - start, 0].T
    del parts, part
    if freq is None:
        events = check_events(events)
        trials = _event_trials(events[:, 0] - raw.first_samp, events[:, 2], sfreq)
    else:
        check_number("freq", freq, 0, sfreq / 4, strict=True)
        trials = _periodic_trials(x, split_raw(raw, False)[0], freq, sfreq)
    scores, pvalues = _locking(x, trials)
    # In long recordings, even what merely leaks from a strong one is significant.
    clear = (pvalues < 1e-3 / len(scores)) & (scores > 0.05 * scores.max())
    return x, trials, [int(k) for k in np.argsort(-scores) if clear[k]], scores


def _event_trials(onsets: np.ndarray, codes: np.ndarray, sfreq: float) -> Repeats:
    """Take what follows each event, up to 1 s or the usual time to its like."""
    groups = [np.unique(onsets[codes == code]) for code in np.unique(codes)]
    gaps = np.concatenate([[], *map(np.diff, groups)])
    length = min(np.quantile(gaps, 0.1) if len(gaps) else np.inf, sfreq)
    return Repeats(groups, max(int(length), 8), min(_TOP / sfreq, 0.45))


def _periodic_trials(
    x: np.ndarray, runs: list[Span], freq: float, sfreq: float
) -> Repeats:
    """Cut each run into periods, at the rate near ``freq`` that repeats best.

    That is where the spectrum peaks at all harmonics or, which is the same, the
    autocorrelation at all multiples of the period. Over hundreds of periods even a
    rate that is right to four digits would smear the response.
    """
    rate, top = freq / sfreq, min(max(_TOP, 3.1 * freq) / sfreq, 0.45)
    harmonics = np.arange(1, max(int(top / rate), 1) + 1)
    longest = max(stop - start for start, stop in runs)
    step = 1 / (_PADDING * longest * harmonics[-1])
    count = min(int(_RATE_TOL * rate / step), 2000)
    rates = rate + np.linspace(-1, 1, 2 * count + 1) * _RATE_TOL * rate * bool(count)
    combs = np.zeros((len(x), len(rates)))
    for start, stop in (run for run in runs if (run[1] - run[0]) * rate >= 3):
        size = fft.next_fast_len(_PADDING * (stop - start), real=True)
        bins = np.minimum(
            np.round(rates[:, None] * harmonics * size), size // 2
        ).astype(int)
        around = (harmonics[:, None] + np.linspace(-0.5, 0.5, 64)) * rate * size
        around = np.minimum(around, size // 2).astype(int)
        for comb, series in zip(combs, x, strict=True):
            power = abs(fft.rfft(np.nan_to_num(series[start:stop]), size)) ** 2
            level = np.median(power[around], axis=1) / np.log(2) + 1e-300
            comb += np.mean(power[bins] / level - 1, axis=1)
    period = 1 / rates[np.sum(np.maximum(combs, 0) ** 2, axis=0).argmax()]
    onsets = [np.round(np.arange(a, b - period, period)).astype(int) for a, b in runs]
    return Repeats(onsets, int(period), top)


def _locking(x: np.ndarray, trials: Repeats) -> tuple[np.ndarray, np.ndarray]:
    """Get each signal's locked share of variance, and the p-value of no locking.

    Without locking, the coherence of the trials at each frequency has a known
    distribution, whatever the spectrum.
    """
    locked, total, evidence = np.zeros((3, len(x)))
    n_terms, n_bins = 0, max(int(trials.top * trials.length), 1)
    for group in range(len(trials.onsets)):
        cut = trials.cut(x, group)
        if (n := cut.shape[1]) < 3:
            continue
        cut -= cut.mean(axis=2, keepdims=True)
        power = np.sum(cut**2, axis=(1, 2))
        locked += (n**2 * np.sum(cut.mean(axis=1) ** 2, axis=1) - power) / (n - 1)
        total += power
        # Differences keep strong slow waves from leaking into every bin.
        spectra = fft.rfft(np.diff(cut), trials.length)[..., 1 : n_bins + 1]
        coherence = abs(spectra.mean(axis=1)) ** 2 / np.mean(abs(spectra) ** 2, axis=1)
        evidence -= (n - 1) * np.log1p(-np.minimum(coherence, 1 - 1e-12)).sum(axis=1)
        n_terms += spectra.shape[2]
    if not n_terms:
        raise ValueError(
            "Fewer than 3 repeats of the stimulus lie in clean data. Check freq, or "
            "that the events include raw.first_samp."
        )
    # Half the degrees of freedom allow for bins that are not quite independent.
    return np.maximum(locked / total, 0), stats.gamma.sf(evidence / 2, n_terms / 2)


def subtract_locked(x: np.ndarray, trials: Repeats) -> np.ndarray:
    """Subtract each group's response from its trials.

    Where groups overlap, taking them in turn converges on their joint regression.
    """
    result = x.copy()
    for group in list(range(len(trials.onsets))) * (
        10 if len(trials.onsets) > 1 else 1
    ):
        if (cut := trials.cut(result, group)).shape[1] < 3:
            continue
        average, onsets = cut.mean(axis=1), trials.onsets[group]
        for onset in onsets[(onsets >= 0) & (onsets < x.shape[1])]:
            part = result[:, onset : onset + trials.length]
            part -= average[:, : part.shape[1]]
    return result
