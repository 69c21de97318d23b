"""Muscle bursts under the disturbances of a real recording."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft

from .._shared.checks import check_number
from .._shared.limits import check_duration

_NOISE = 5e-6  # V


@dataclass(frozen=True, repr=False)
class EMGSimulation:
    """A simulated myogram and its truth.

    Attributes
    ----------
    raw : mne.io.Raw
        The recording, with one channel named ``"EMG"``.
    events : ndarray, shape (n_bursts, 3)
        The samples at which the bursts start to rise.
    durations : ndarray, shape (n_bursts,)
        Their lengths in seconds.
    """

    raw: mne.io.BaseRaw
    events: np.ndarray
    durations: np.ndarray


def simulate_emg(
    duration: float = 60.0,
    *,
    sfreq: float = 1000.0,
    snr: float = 10.0,
    burst: tuple[float, float] = (0.1, 0.4),
    rest: tuple[float, float] = (0.5, 1.5),
    ramp: tuple[float, float] = (0.005, 0.02),
    onsets: np.ndarray | None = None,
    hum: float | None = None,
    heartbeat: float = 0.0,
    rng: int | np.random.Generator | None = None,
) -> EMGSimulation:
    """Simulate surface EMG: coloured bursts in white noise.

    Parameters
    ----------
    duration : float
        The length in seconds.
    sfreq : float
        The sampling rate in Hz.
    snr : float
        The power of a burst over that of the noise, in dB.
    burst, rest, ramp : tuple of float
        The ranges, in seconds, of the bursts, of the rest between them, and of the
        linear rise of their amplitude.
    onsets : ndarray | None
        The times of the bursts in seconds, in place of random ones.
    hum : float | None
        The mains frequency. It adds five harmonics, the first ten times as large
        as the noise.
    heartbeat : float
        The height of the R wave, in standard deviations of the noise.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    simulation : EMGSimulation
        The data and the truth.
    """
    check_number("sfreq", sfreq, 0, strict=True)
    check_number("duration", duration, 0, strict=True)
    check_number("The shortest burst", min(burst), 0, strict=True)
    check_duration("duration", round(duration * sfreq), sfreq, 100)
    rng = np.random.default_rng(rng)
    times = np.arange(round(duration * sfreq)) / sfreq
    count = (
        int(duration / (min(burst) + min(rest))) + 1 if onsets is None else len(onsets)
    )
    lengths = rng.uniform(*burst, count)
    if onsets is None:
        onsets = np.cumsum(rng.uniform(*rest, count) + lengths) - lengths
    inside = onsets + lengths < duration
    starts, lengths = np.round(onsets[inside] * sfreq).astype(int), lengths[inside]
    envelope = np.zeros(len(times))
    for start, length in zip(starts, lengths, strict=True):
        age = times[: int(length * sfreq)] + 0.5 / sfreq
        edge = np.minimum(age, length - age) / max(rng.uniform(*ramp), 1e-9)
        envelope[start : start + len(age)] = np.minimum(edge, 1)

    # A spectrum typical of surface EMG, which peaks near 70 Hz.
    freqs = fft.rfftfreq(len(times), 1 / sfreq)
    shape = freqs / np.sqrt(freqs**2 + 60**2) / (freqs**2 + 120**2)
    carrier = fft.irfft(fft.rfft(rng.standard_normal(len(times))) * shape, len(times))
    data = 10 ** (snr / 20) * envelope * carrier / carrier.std()
    data += rng.standard_normal(len(times))
    for harmonic in range(1, 6) if hum else ():
        if hum and harmonic * hum < sfreq / 2:
            phase = harmonic * hum * times + rng.random()
            data += 10 / harmonic * np.sin(2 * np.pi * phase)
    if heartbeat:
        beats = np.cumsum(rng.normal(0.85, 0.04, int(duration / 0.7) + 2)) - 0.85
        lag = times - beats[np.maximum(np.searchsorted(beats, times + 0.3) - 1, 0)]
        waves = (
            (-0.15, -0.025, 0.008),
            (1, 0, 0.009),
            (-0.3, 0.025, 0.009),
            (0.2, 0.25, 0.04),
        )
        for height, center, width in waves:
            data += heartbeat * height * np.exp(-0.5 * ((lag - center) / width) ** 2)
    info = mne.create_info(["EMG"], sfreq, "emg")
    events = np.column_stack([starts, 0 * starts, np.ones_like(starts)])
    return EMGSimulation(
        mne.io.RawArray(_NOISE * data[None], info, verbose=False), events, lengths
    )


def score_onsets(
    events: np.ndarray, simulation: EMGSimulation, tolerance: float = 0.05
) -> dict[str, float]:
    """Compare detected onsets with the simulated ones.

    Parameters
    ----------
    events : ndarray, shape (n_events, 3)
        The detected onsets.
    simulation : EMGSimulation
        The truth.
    tolerance : float
        The largest error of a hit, in seconds. A burst is hit at most once.

    Returns
    -------
    scores : dict
        ``"f1"``, and in seconds the median absolute ``"error"`` and the median
        ``"bias"`` of the hits. Without a hit, both are infinite.
    """
    found, truth = (
        np.r_[-np.inf, np.sort(events[:, 0]), np.inf],
        simulation.events[:, 0],
    )
    after = np.searchsorted(found, truth)
    nearest = after - (truth - found[after - 1] < found[after] - truth)
    errors = (found[nearest] - truth) / simulation.raw.info["sfreq"]
    hit = abs(errors) <= tolerance
    errors = errors[hit][np.unique(nearest[hit], return_index=True)[1]]
    if not len(errors):
        return dict(f1=0.0, error=np.inf, bias=np.inf)
    return dict(
        f1=2 * len(errors) / (len(events) + len(truth)),
        error=float(np.median(abs(errors))),
        bias=float(np.median(errors)),
    )
