"""From one muscle's signal to its bursts, by any of the methods."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct

from . import _likelihood, _mixture, _window_variance
from ._clean import clean
from ._rest import find_rest, whiten
from ._trace import Detection, Trace

# Faster recordings are averaged down to these rates, in Hz. Differences, which the
# mixture takes, would otherwise favour the noise above the band of the EMG.
RATES = dict(likelihood=2000.0, window_variance=1000.0, mixture=500.0)
_CONFIDENCE_SPAN = 0.01  # s
# Ectopic beats and cable movements have most of their power below this frequency.
_SLOW, _MAX_SLOW = 35.0, 0.7


@dataclass
class Settings:
    """The options of detection; times are in seconds."""

    method: str
    min_duration: float
    max_duration: float
    min_interval: float
    min_snr: float | None
    window: float
    n_sigmas: float


@dataclass
class Muscle:
    """The bursts of one channel, with what is needed to plot them."""

    trace: Trace  # cleaned, in the unit of the recording
    detection: Detection
    confidence: np.ndarray  # (n_bursts,)
    snr: np.ndarray  # (n_bursts,), in dB

    def limits(self) -> np.ndarray:
        """Get the bursts as data indices of the recording, shape (n_bursts, 2)."""
        bursts = self.detection.bursts
        return self.trace.in_recording(bursts - [0, 1]) + [0, 1]


def find_bursts(trace: Trace, settings: Settings) -> Muscle:
    """Clean a trace, detect its bursts, and place and rate their onsets."""
    trace = clean(trace)
    plain = find_rest(trace, settings.max_duration)
    white = find_rest(whiten(trace, plain), settings.max_duration)
    scale = None
    if settings.method == "likelihood":
        found = _likelihood.detect(white)
    elif settings.method == "window_variance":
        found = _window_variance.detect(plain, settings.window)
    else:
        changes = trace.map(lambda x: np.diff(x, prepend=x[0]))
        rest = find_rest(changes, settings.max_duration)
        found = _mixture.detect(rest, settings.window, settings.n_sigmas)
        scale = rest.scale
    summed = np.r_[0, np.cumsum(np.minimum(white.trace.data**2, 1e6))]
    bursts = _join(found.bursts, summed, trace, settings)
    bursts, snr = _sift(bursts, summed, trace, settings)
    shifts, posteriors = _likelihood.onset_posteriors(white, bursts)
    chosen = np.zeros(len(bursts), int)
    if settings.method == "likelihood":
        chosen = shifts[np.argmax(np.cumsum(posteriors, axis=1) >= 0.5, axis=1)]
        bursts[:, 0] += chosen
    near = abs(shifts - chosen[:, None]) <= _CONFIDENCE_SPAN * trace.sfreq
    confidence = np.minimum(np.sum(posteriors * near, axis=1), 1)
    # A burst that is under way when a span begins has no onset to give.
    seen = bursts[:, 0] - trace.edges[trace.span_of(bursts[:, 0])] > trace.samples(0.03)
    detection = Detection(
        bursts[seen],
        found.statistic.astype(np.float32),
        found.threshold.astype(np.float32),
        found.components if scale is None else found.components * scale**2,
    )
    trace = replace(trace, data=trace.data.astype(np.float32))
    return Muscle(trace, detection, confidence[seen], snr[seen])


def _slow_share(trace: Trace, bursts: np.ndarray) -> np.ndarray:
    """Get the share of each burst's energy that is too slow for a muscle."""
    shares = np.empty(len(bursts))
    for k, (start, stop) in enumerate(bursts):
        power = dct(trace.data[start:stop], norm="ortho") ** 2
        count = round(2 * _SLOW * len(power) / trace.sfreq)
        # The fewer the values, the more their share varies by chance.
        shares[k] = power[:count].sum() / power.sum() * (1 - 0.5 / max(count, 1))
    return shares


def _join(
    bursts: np.ndarray, summed: np.ndarray, trace: Trace, settings: Settings
) -> np.ndarray:
    """Join the pieces of one contraction, given the cumulative whitened power."""

    def energy(start: int, stop: int) -> float:
        return summed[stop] - summed[start]

    joined: list[list[int]] = []
    shortest = settings.min_duration * trace.sfreq
    spans = trace.span_of(bursts[:, 0]).tolist()
    for k, (start, stop) in enumerate(bursts.tolist()):
        if k and spans[k] == spans[k - 1] and np.ptp(joined[-1]) >= shortest:
            first, last = joined[-1]
            # Motor units go on firing singly as a contraction fades.
            fading = 30 * energy(start, stop) < energy(first, last)
            reach = min(last - first, trace.samples(0.5)) if fading else 0
            if start - last < max(settings.min_interval * trace.sfreq, reach):
                joined[-1][1] = max(stop, last)
                continue
        joined.append([start, stop])
    bursts = np.array(joined, int).reshape(-1, 2)
    return bursts[np.diff(bursts)[:, 0] >= shortest]


def _sift(
    bursts: np.ndarray, summed: np.ndarray, trace: Trace, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Drop artefacts and twitches, and give the SNR of the rest in dB."""
    lengths, energies = np.diff(bursts)[:, 0], np.diff(summed[bursts])[:, 0]
    snr = 10 * np.log10(np.maximum(energies / lengths - 1, 0.1))
    slow = _slow_share(trace, bursts)
    keep = slow < _MAX_SLOW
    if settings.min_snr is not None:
        keep &= snr >= settings.min_snr
    elif keep.any():
        # Most of the active time is above these, so many weak bursts all stay.
        usual_snr, usual_energy = np.quantile(
            [snr[keep], energies[keep]],
            0.3,
            1,
            method="inverted_cdf",
            weights=lengths[keep],
        )
        doubtful = (energies < usual_energy / 150) | (slow > 0.5)
        keep &= (snr >= min(usual_snr / 3, 6) - 1) & ~(doubtful & (snr < usual_snr - 9))
    return bursts[keep], snr[keep]


def confirm(
    limits: np.ndarray, snr: np.ndarray, presses: np.ndarray, max_delay: float
) -> np.ndarray:
    """Give each sorted press the index of the burst that led to it, or -1.

    Among the unused bursts that began before the press and ended at most
    ``max_delay`` samples before it, the strong and the recent win.
    """
    chosen, free = np.full(len(presses), -1), np.ones(len(limits), bool)
    for k, press in enumerate(presses):
        gaps = np.maximum(press - limits[:, 1], 0) / max_delay
        possible = free & (limits[:, 0] <= press) & (gaps <= 1)
        if possible.any():
            chosen[k] = np.where(possible, snr - 30 * gaps, -np.inf).argmax()
            free[chosen[k]] = False
    return chosen
