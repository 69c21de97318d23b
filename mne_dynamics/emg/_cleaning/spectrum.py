"""What the spectrum of rest shows: lines, earlier notch filters, and an empty band."""

from itertools import takewhile

import numpy as np

from ..._data.band import NYQUIST, spectrum_edge
from ..._data.lines import MAINS, QuietSpectrum
from .._trace import BATCH, Trace

_WINDOWS = 0.3, 1.0  # s; a short one fits in the rest of a trial
_N_HARMONICS = 4  # of the mains, at which EMG is strong
# Resampling ends a band within a fifth of its frequency, as no amplifier does.
_STEEP = 0.8
_LEAKAGE = 2.5  # bins beyond the end of a band, at which its leakage is that low


def measure_spectrum(trace: Trace) -> QuietSpectrum:
    """Measure the spectrum in windows that fit the usual span."""
    lengths = np.sort(np.diff(trace.edges))
    usual = int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])
    shortest, longest = map(trace.samples, _WINDOWS)
    size = min(max(usual // 4, shortest), longest, usual - 1, len(trace.data) // 3)
    windows = [
        x[start : start + size + 1, None, None]
        for x in trace.split()
        for start in range(0, len(x) - size, size // 2)
    ]
    return QuietSpectrum(windows[:: len(windows) * size // BATCH + 1], size)


def find_band_edge(spectrum: QuietSpectrum) -> float:
    """Find where the signal's band ends, in cycles a sample: at 0.5 if nowhere else."""
    edge = spectrum_edge(spectrum.around, spectrum.size, _STEEP)
    return edge - (edge < NYQUIST) * _LEAKAGE / spectrum.size


def find_notches(spectrum: QuietSpectrum, sfreq: float) -> list[float]:
    """Find the mains harmonics at which a notch filter has been applied, in Hz."""
    # Less than noise falls to by chance, and than a smooth spectrum bends.
    share = min(np.exp(-5 / np.sqrt(spectrum.count)), 0.7)
    low = spectrum.power < share * spectrum.around

    def is_notched(freq: float) -> bool:
        return freq < 0.45 * sfreq and low[round(freq / sfreq * spectrum.size)]

    # No one removes a harmonic and leaves those below it.
    harmonics = np.outer(MAINS, np.arange(1, _N_HARMONICS + 1)).tolist()
    return [freq for freqs in harmonics for freq in takewhile(is_notched, freqs)]
