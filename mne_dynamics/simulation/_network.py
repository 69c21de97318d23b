"""Signals that drive one another."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.signal import lfilter

from .._data.cortex import source_positions
from .._utils.checks import check_number
from .._utils.limits import check_duration, check_size
from ._emg import simulate_emg
from ._ongoing import fixed_gain, simulate_noise, type_scales

# The position in m, and the rhythm's frequency and bandwidth in Hz.
_REGIONS = {
    "occipital-lh": ([-0.02, -0.065, 0.06], 10, 4),
    "parietal-lh": ([-0.04, -0.015, 0.09], 12, 12),
    "frontal-rh": ([0.03, 0.05, 0.08], 18, 15),
    "temporal-rh": ([0.065, -0.01, 0.05], 22, 8),
}


def resonance(freq: float, width: float, sfreq: float) -> np.ndarray:
    """Give the denominator of a rhythm with a centre and a bandwidth in Hz."""
    radius = np.exp(-np.pi * width / sfreq)
    return np.array([1, -2 * radius * np.cos(2 * np.pi * freq / sfreq), radius**2])


def simulate_chain(
    duration: float = 60.0, *, rng: int | np.random.Generator | None = None
) -> tuple[mne.io.BaseRaw, np.ndarray]:
    """Simulate EEG at 100 Hz in which ``a`` drives ``b``, and ``b`` drives ``c``.

    Parameters
    ----------
    duration : float
        The length in seconds.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    raw : mne.io.Raw
        The three channels, and an unconnected fourth, ``d``.
    coef : ndarray, shape (2, 4, 4)
        The true coefficients as ``[lag - 1, target, source]``.
    """
    n_times = round(100 * check_number("duration", duration, 0.01))
    check_duration("duration", n_times, 100, 200)
    x = 1e-6 * np.random.default_rng(rng).standard_normal((4, n_times + 500))
    coef = np.zeros((2, 4, 4))
    coef[0, 1, 0], coef[1, 2, 1] = 0.4, -0.3
    for k, (freq, width) in enumerate([(10, 4), (20, 15), (15, 20), (25, 6)]):
        denominator = resonance(freq, width, 100)
        coef[:, k, k] = -denominator[1:]
        drive = x[k] + lfilter(np.r_[0, coef[:, k, k - 1]], 1, x[k - 1])
        x[k] = lfilter([1], denominator, drive)
    info = mne.create_info(list("abcd"), 100, "eeg")
    return mne.io.RawArray(x[:, 500:], info, verbose=False), coef


@dataclass(frozen=True, repr=False)
class NetworkSimulation:
    """Simulated cortical sources that drive one another, and their truth.

    Attributes
    ----------
    raw : mne.io.Raw
        The sensors.
    sources : mne.io.Raw
        The four sources, in A·m, under the names of their labels.
    labels : list of mne.Label
        The cortex within 15 mm of each source.
    links : ndarray of bool, shape (4, 4)
        Which source drives which, as ``[source, target]``.
    """

    raw: mne.io.BaseRaw
    sources: mne.io.BaseRaw
    labels: list[mne.Label]
    links: np.ndarray


def simulate_network(
    forward: mne.Forward,
    info: mne.Info,
    *,
    duration: float = 120.0,
    snr: float = 5.0,
    rng: int | np.random.Generator | None = None,
) -> NetworkSimulation:
    """Simulate four rhythms in the cortex, of which three form a chain.

    The left occipital source drives the left parietal one, and that the right frontal
    one, each after 20 ms. The right temporal source is alone. Their innovations are
    Laplacian, and so more peaked than a Gaussian.

    Parameters
    ----------
    forward : mne.Forward
        A forward solution on a surface source space.
    info : mne.Info
        The sensors, at 100 Hz or more.
    duration : float
        The length in seconds.
    snr : float
        The RMS of the four sources' field over that of the rest: 300 independent
        background sources, and sensor noise a third as strong as those.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    simulation : NetworkSimulation
        The data and the truth.
    """
    rng, sfreq = np.random.default_rng(rng), check_number("sfreq", info["sfreq"], 100)
    n_times = round(sfreq * check_number("duration", duration, 1))
    check_number("snr", snr, 0, strict=True)
    check_duration("duration", n_times, sfreq, 40.0 * (info["nchan"] + 300))
    signals, links = rng.laplace(size=(4, n_times)), np.diag([True, True, False], 1)
    for k, (_, freq, width) in enumerate(_REGIONS.values()):
        if links[k - 1, k]:
            signals[k] += 0.6 * np.roll(signals[k - 1], round(0.02 * sfreq))
        signals[k] = lfilter([1], resonance(freq, width, sfreq), signals[k])
        signals[k] /= signals[k].std()
    gain, src = fixed_gain(forward, info), forward["src"]
    points, scaled = source_positions(src), gain / type_scales(gain, info)
    sources = [visible_source(scaled, points, at) for at, *_ in _REGIONS.values()]
    # Each source is as strong at the sensors as the others.
    sizes = np.linalg.norm(scaled[:, sources], axis=0)
    signals *= 2e-8 * sizes.mean() / sizes[:, None]
    data = gain[:, sources] @ signals
    noise = simulate_noise(gain, info, n_times, 300, None, rng)
    data += noise * type_scales(data, info) / type_scales(noise, info) / snr
    names = list(_REGIONS)
    return NetworkSimulation(
        mne.io.RawArray(data, info.copy(), verbose=False),
        mne.io.RawArray(signals, mne.create_info(names, sfreq), verbose=False),
        [_label(src, points[k], name) for k, name in zip(sources, names, strict=True)],
        links,
    )


def _label(src: mne.SourceSpaces, center: np.ndarray, name: str) -> mne.Label:
    """Take the cortex within 15 mm, in the hemisphere that ends the name."""
    part = src[name.endswith("rh")]
    near = np.flatnonzero(np.linalg.norm(part["rr"] - center, axis=1) <= 0.015)
    return mne.Label(
        near, hemi=name[-2:], name=name, subject=part.get("subject_his_id")
    )


@dataclass(frozen=True, repr=False)
class TappingSimulation:
    """A simulated finger-tapping experiment and its truth.

    Attributes
    ----------
    raw : mne.io.Raw
        The sensors and the channel ``"EMG"``.
    events : ndarray, shape (n_taps, 3)
        The onsets of the muscle.
    contacts : ndarray, shape (n_taps, 3)
        The moments at which the finger lands, 100 ms later.
    labels : list of mne.Label
        The cortex within 15 mm of the two sources. The first drives the second.
    centers : ndarray, shape (2, 3)
        The two sources, in head coordinates.
    """

    raw: mne.io.BaseRaw
    events: np.ndarray
    contacts: np.ndarray
    labels: list[mne.Label]
    centers: np.ndarray


def visible_source(gain: np.ndarray, points: np.ndarray, target: list[float]) -> int:
    """Find the source that the sensors see best among the nearest to a point."""
    distances = np.linalg.norm(points - target, axis=1)
    near = distances.argsort()[: max(len(points) // 100, 3)]
    return int(near[np.linalg.norm(gain[:, near], axis=0).argmax()])


def simulate_tapping(
    forward: mne.Forward,
    info: mne.Info,
    *,
    n_taps: int = 60,
    rng: int | np.random.Generator | None = None,
) -> TappingSimulation:
    """Simulate tapping with the right index finger, about once in 1.5 s.

    A source in the left motor cortex responds to each tap, and its 20 Hz rhythm
    drives a source on the right 15 ms later. Around each contact, twelve more
    sources on the left lose their independence and follow one input.

    Parameters
    ----------
    forward : mne.Forward
        A forward solution on a surface source space.
    info : mne.Info
        The sensors, at 200 Hz or more.
    n_taps : int
        The number of taps.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    simulation : TappingSimulation
        The data and the truth.
    """
    rng, sfreq = np.random.default_rng(rng), check_number("sfreq", info["sfreq"], 200)
    check_size("n_taps", n_taps, lambda n: n * 40.0 * info["nchan"] * 1.5 * sfreq)
    onsets = np.cumsum(rng.uniform(1.3, 1.7, n_taps))
    emg = simulate_emg(
        onsets[-1] + 1.5, sfreq=sfreq, snr=20, burst=(0.12, 0.2), onsets=onsets, rng=rng
    )
    times, gain, src = emg.raw.times, fixed_gain(forward, info), forward["src"]
    points, scaled = source_positions(src), gain / type_scales(gain, info)
    sources = [visible_source(scaled, points, [x, 0, 0.095]) for x in (-0.04, 0.04)]
    since = times - onsets[np.maximum(np.searchsorted(onsets, times + 0.6) - 1, 0)]

    def gaussian(center: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((since - center) / width) ** 2)

    def rhythm(drive: np.ndarray, freq: float, width: float) -> np.ndarray:
        x = lfilter([1], resonance(freq, width, sfreq), drive)
        return x / x.std()

    first, second = rng.standard_normal((2, len(times)))
    first = rhythm(first, 20, 8)
    second = 0.7 * rhythm(second, 12, 15) + 0.7 * np.roll(first, round(0.015 * sfreq))
    signals = [
        first + 5 * gaussian(0.02, 0.03) - 2 * gaussian(0.12, 0.03),
        second + 3 * gaussian(0.1, 0.03),
    ]
    shared = 0.98 * gaussian(0.1, 0.08)
    drives = rng.standard_normal((13, len(times)))
    drives = np.sqrt(1 - shared) * drives[1:] + np.sqrt(shared) * drives[0]
    distances = np.linalg.norm(points - points[sources[0]], axis=1)
    around = rng.choice(np.flatnonzero((distances > 0.03) & (points[:, 0] < -0.03)), 12)
    data = simulate_noise(gain, info, len(times), 300, None, rng)
    followers = 2e-8 * gain[:, around] @ rhythm(drives, 25, 60)
    data += 1e-8 * gain[:, sources] @ signals + followers

    raw = mne.io.RawArray(data, info.copy(), verbose=False)
    raw.add_channels([emg.raw], force_update_info=True)
    labels = [
        _label(src, points[source], name)
        for source, name in zip(sources, ("motor-lh", "motor-rh"), strict=True)
    ]
    contacts = emg.events + [round(0.1 * sfreq), 0, 0]
    return TappingSimulation(raw, emg.events, contacts, labels, points[sources])
