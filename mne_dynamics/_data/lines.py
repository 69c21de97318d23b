"""Finding spectral lines, such as line noise, in blocks (n_times, n_trials, n_signals).

Frequencies are in cycles a sample.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

MAINS = (50.0, 60.0)  # Hz
FASTEST_RHYTHM = 30.0  # Hz, above which no brain, heart or tremor makes a narrow peak
_MAX_WINDOWS = 400  # more add time, and no evidence that is needed
_AROUND = 15  # bins, against whose median a peak is judged


class QuietSpectrum:
    """The power of some signals, summed over windows in which the quiet count more.

    Windows have ``size`` samples and overlap by half. Some block must be longer.
    """

    def __init__(self, blocks: Sequence[np.ndarray], size: int) -> None:
        windows = [
            x[start : start + size + 1, trial].T
            for x in blocks
            for trial in range(x.shape[1])
            for start in range(0, len(x) - size, size // 2)
        ]
        chosen = np.array(windows[:: -(-len(windows) // _MAX_WINDOWS)])
        taper = signal.windows.hann(size, sym=False)
        now, later = (np.fft.rfft(chosen[..., k : k + size] * taper) for k in (0, 1))
        noise = np.median(abs(now), axis=(1, 2)) + 1e-9 * abs(now).mean()
        # The quietest fifth count alike, lest one silent second outweigh all others.
        quiet = np.quantile(noise, 0.2)
        weights = (quiet / np.maximum(noise, quiet)) ** 3
        shares = weights * noise**2
        self.size, self.count = size, shares.sum() ** 2 / (shares @ shares)
        self.power = weights @ np.sum(abs(now) ** 2, axis=1)
        self.around = ndimage.median_filter(self.power, _AROUND, mode="mirror")
        self._advance = weights @ np.sum(later * now.conj(), axis=1)

    def lines(self, lowest: float) -> np.ndarray:
        """Find the narrow peaks above a frequency, the most prominent first."""
        excess = 2.5 + 10 / np.sqrt(self.count)  # more than noise reaches by chance
        height = excess * np.r_[self.around, 0]
        peaks = signal.find_peaks(np.r_[self.power, 0], height=height)[0]
        peaks = peaks[peaks > lowest * self.size]
        peaks = peaks[np.argsort(-self.power[peaks] / self.around[peaks])]
        # The phase advance over one sample gives the frequency between the bins.
        return abs(np.angle(self._advance[peaks])) / (2 * np.pi)
