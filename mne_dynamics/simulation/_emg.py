"""Muscle bursts under the disturbances of a real recording."""

from dataclasses import dataclass

import mne
import numpy as np

from .._utils.checks import check_int, check_number
from .._utils.limits import check_duration, check_size
from . import _emg_parts as parts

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
    motor_units: int | None = None,
    light: float | None = None,
    tone: float | None = None,
    firing: float = 0.0,
    motion: float = 0.0,
    wander: float = 0.0,
    noise_step: float = 0.0,
    dropouts: float = 0.0,
    envelope: float | None = None,
    rng: int | np.random.Generator | None = None,
) -> EMGSimulation:
    """Simulate surface EMG: bursts in white noise, and what disturbs them.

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
        The frequency of line noise. It has five harmonics, the first ten times as
        large as the noise.
    heartbeat : float
        The height of the R wave, in standard deviations of the noise.
    motor_units : int | None
        The number of motor units whose trains of potentials make the bursts, such
        as 60. None makes them of noise with the spectrum of EMG.
    light : float | None
        The SNR of every third burst, in dB, in place of ``snr``.
    tone : float | None
        The SNR, in dB, of weak activity in the last two thirds of each rest.
    firing : float
        The height, in standard deviations of the noise, of one motor unit that
        fires at 10 Hz during every other 9 s.
    motion : float
        The height, in the same unit, of a swing at 4 to 12 Hz that starts within
        0.1 s of each onset, as from a moving cable.
    wander : float
        How far the mains frequency strays, in Hz.
    noise_step : float
        The rise of the noise, in dB, during 10 s of every 30 s.
    dropouts : float
        How many times a second the signal is zero for 0.02 to 0.2 s.
    envelope : float | None
        A window in seconds. The recording is then the root mean square in it.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    simulation : EMGSimulation
        The data and the truth.

    Examples
    --------
    >>> from mne_dynamics.simulation import simulate_emg
    >>> simulation = simulate_emg(10, snr=20, motor_units=60, hum=50, rng=0)
    >>> simulation.raw.ch_names, simulation.events.shape[1]
    (['EMG'], 3)
    """
    check_number("sfreq", sfreq, 0, strict=True)
    check_number("duration", duration, 0, strict=True)
    check_number("The shortest burst", min(burst), 0, strict=True)
    check_duration("duration", round(duration * sfreq), sfreq, 100)
    check_number("dropouts", dropouts, 0, 5)
    for name, value in dict(
        light=light,
        tone=tone,
        firing=firing,
        motion=motion,
        wander=wander,
        noise_step=noise_step,
    ).items():
        check_number(name, 0 if value is None else value)
    if envelope is not None:
        check_number("envelope", envelope, 0, duration, strict=True)
    if motor_units is not None:
        each = parts.BYTES_A_UNIT * sfreq * (max(burst) + max(rest))
        check_size(
            "motor_units", check_int("motor_units", motor_units), lambda n: n * each
        )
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
    drives = []
    for k, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        age = times[: int(length * sfreq)] + 0.5 / sfreq
        edge = np.minimum(age, length - age) / max(rng.uniform(*ramp), 1e-9)
        level = light if light is not None and k % 3 == 2 else snr
        drives.append(parts.Drive(start, np.minimum(edge, 1), 10 ** (level / 20)))
    if tone is not None:
        ends = np.r_[0, starts + (lengths * sfreq).astype(int)]
        for start, count in zip(starts, 2 * (starts - ends[:-1]) // 3, strict=True):
            held = np.ones(max(count, 0))
            drives.append(parts.Drive(start - len(held), held, 10 ** (tone / 20)))

    if motor_units is None:
        data = parts.coloured_bursts(drives, len(times), sfreq, rng)
    else:
        data = parts.unit_bursts(drives, len(times), sfreq, motor_units, rng)
    noise = np.where(times // 10 % 3 == 1, 10 ** (noise_step / 20), 1)
    data += noise * rng.standard_normal(len(times))
    if hum:
        data += parts.mains(times, sfreq, hum, wander, rng)
    if heartbeat:
        data += heartbeat * parts.heart(times, duration, rng)
    if firing:
        data += firing * parts.lone_unit(len(times), sfreq, rng)
    if motion:
        data += motion * parts.swings(starts, len(times), sfreq, rng)
    if envelope is not None:
        data = parts.moving_rms(data, max(round(envelope * sfreq), 1))
    if dropouts:
        for start in rng.integers(len(times), size=round(dropouts * duration)):
            data[start : start + round(rng.uniform(0.02, 0.2) * sfreq)] = 0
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
    found = np.r_[-np.inf, np.sort(events[:, 0]), np.inf]
    truth = simulation.events[:, 0]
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
