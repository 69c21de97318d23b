"""Two sources in a feedback loop."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.signal import freqz, lfilter

from .._data.cortex import source_positions
from .._utils.checks import check_int, check_number
from .._utils.limits import check_duration, check_size
from ._network import resonance, visible_source
from ._ongoing import fixed_gain, simulate_noise, type_scales

_PERIOD = 2.194  # s between tones


@dataclass(frozen=True, repr=False)
class FeedbackSimulation:
    """A simulated feedback loop and its truth.

    Attributes
    ----------
    raw : mne.io.Raw
        The recording.
    clean : mne.io.Raw
        The part of it that the loop makes.
    picks : list
        The channel, or the pair, over each source.
    paths : list of tuple
        The numerator and denominator of the path from the first site to the second,
        and of the path back, for :func:`scipy.signal.lfilter`.
    events : ndarray, shape (n_events, 3)
        The stimuli, if there are any.
    """

    raw: mne.io.BaseRaw
    clean: mne.io.BaseRaw
    picks: list
    paths: list[tuple[np.ndarray, np.ndarray]]
    events: np.ndarray

    def transfer_function(self, freqs: np.ndarray) -> np.ndarray:
        """Compute the true paths.

        Parameters
        ----------
        freqs : array-like
            The frequencies in Hz.

        Returns
        -------
        paths : ndarray, shape (2, 2, n_freqs)
            Complex, as ``[source, target, frequency]``.
        """
        freqs, sfreq = np.asarray(freqs, float), self.raw.info["sfreq"]
        there, back = (freqz(*path, freqs, fs=sfreq)[1] for path in self.paths)
        return np.array([[0 * there, there], [back, 0 * back]])


def _loop(
    inputs: np.ndarray,
    gains: tuple[float, float],
    sfreq: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list]:
    """Close the loop around two inputs, to each of which ARMA noise is added."""
    paths = []
    for gain, delay, a in (
        (gains[0], 2, np.array([1, -np.exp(-2 * np.pi * 40 / sfreq)])),
        (gains[1], 3, resonance(35, 50, sfreq)),
    ):
        paths.append((np.r_[np.zeros(delay), gain / abs(freqz(1, a)[1]).max()], a))
    own = []
    for drive, b, freq in zip(inputs, ([1, 0.4], [1, -0.3]), (22, 30), strict=True):
        noise = lfilter(b, resonance(freq, 60, sfreq), rng.standard_normal(len(drive)))
        own.append(drive + noise / noise.std())
    (b1, a1), (b2, a2) = paths
    open_loop = np.convolve(a1, a2)
    closed = np.polynomial.polynomial.polysub(open_loop, np.convolve(b1, b2))
    first = lfilter(open_loop, closed, own[0] + lfilter(b2, a2, own[1]))
    return np.array([first, own[1] + lfilter(b1, a1, first)]), paths


def simulate_feedback(
    duration: float = 285.0,
    *,
    gains: tuple[float, float] = (0.8, -0.7),
    rng: int | np.random.Generator | None = None,
) -> FeedbackSimulation:
    """Simulate two EEG channels at 700 Hz that drive each other.

    Parameters
    ----------
    duration : float
        The length in seconds.
    gains : tuple of float
        The peak gain from ``"left"`` to ``"right"``, and back. Each lies within ±1.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    simulation : FeedbackSimulation
        The data and the truth.
    """
    n_times = round(700 * check_number("duration", duration, 0.1))
    check_duration("duration", n_times, 700, 100)
    for gain in gains:
        check_number("gains", gain, -1, 1)
    data, paths = _loop(np.zeros((2, n_times)), gains, 700, np.random.default_rng(rng))
    info = mne.create_info(["left", "right"], 700, "eeg")
    raw = mne.io.RawArray(1e-6 * data, info, verbose=False)
    return FeedbackSimulation(
        raw, raw.copy(), raw.ch_names[:], paths, np.empty((0, 3), int)
    )


def simulate_tones(
    forward: mne.Forward,
    info: mne.Info,
    *,
    n_trials: int = 130,
    sensor_noise: float = 1 / 30,
    rng: int | np.random.Generator | None = None,
) -> FeedbackSimulation:
    """Simulate two coupled auditory sources, and a tone every 2.194 s.

    Thirty background sources are together twice as strong as they are, over the
    head, and the sensors add white noise.

    Parameters
    ----------
    forward : mne.Forward
        A forward solution on a surface source space.
    info : mne.Info
        Planar gradiometers, each next to its partner.
    n_trials : int
        The number of tones.
    sensor_noise : float
        The RMS of the white noise over that of the background.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    simulation : FeedbackSimulation
        The data and the truth. The paths are those between the principal components
        of the two pairs.
    """
    if set(info.get_channel_types()) != {"grad"} or info["nchan"] % 2:
        raise ValueError("info must hold just pairs of planar gradiometers: pick them.")
    rng, sfreq = np.random.default_rng(rng), info["sfreq"]
    ratio = 1 / check_number("sensor_noise", sensor_noise, 0, strict=True)
    each = 40.0 * info["nchan"] * _PERIOD * sfreq
    check_size("n_trials", check_int("n_trials", n_trials), lambda n: n * each)
    onsets = np.round((0.5 + _PERIOD * np.arange(n_trials)) * sfreq)
    pulses = np.zeros(int(onsets[-1] + 1.5 * sfreq))
    pulses[onsets.astype(int)] = 1
    times, inputs = np.arange(round(0.5 * sfreq)) / sfreq, []
    for size, latency in ((4, 0.09), (2.5, 0.105)):
        phase = (times - latency) / 0.02
        wave = np.exp(-0.5 * phase**2) - 0.5 * np.exp(-0.5 * ((phase - 4) / 1.7) ** 2)
        inputs.append(lfilter(size * wave, 1, pulses))
    signals, paths = _loop(np.array(inputs), (0.8, -0.7), sfreq, rng)

    gain, points = fixed_gain(forward, info), source_positions(forward["src"])
    sources = [visible_source(gain, points, [x, 0, 0.055]) for x in (-0.065, 0.065)]
    topographies = gain[:, sources]
    picks = []
    for column in topographies.T:
        # Scale the source so that its best pair's principal component is its signal.
        pair = np.linalg.norm(column.reshape(-1, 2), axis=1).argmax()
        own = column[2 * pair : 2 * pair + 2]
        column /= np.linalg.norm(own) * np.sign(own[abs(own).argmax()])
        picks.append(tuple(info["ch_names"][2 * pair : 2 * pair + 2]))
    clean = topographies @ signals
    noise = simulate_noise(gain, info, len(pulses), 30, None, rng, ratio=ratio)
    clean *= type_scales(noise, info) / type_scales(clean, info) / 2
    raw, clean = (
        mne.io.RawArray(x, info.copy(), verbose=False) for x in (clean + noise, clean)
    )
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1]).astype(int)
    return FeedbackSimulation(raw, clean, picks, paths, events)
