"""The recordings on which onsets are scored: simulated faults, and real EMG."""

from dataclasses import replace
from functools import partial

import mne
import numpy as np
from _common import DATA
from scipy import ndimage, signal

from mne_dynamics.simulation import simulate_emg

NOISE = 5e-6  # V, of the simulator


def as_raw(x, sfreq):
    """Wrap one channel."""
    return mne.io.RawArray(x[None], mne.create_info(1, sfreq, "emg"))


def zero_phase(x, sfreq, low, high):
    """Band-pass forward and backward."""
    band = low, min(high, 0.45 * sfreq)
    return signal.sosfiltfilt(signal.butter(3, band, "band", fs=sfreq, output="sos"), x)


def added(wave, lags):
    """Add a waveform of time, in deviations of the noise, so long after each onset."""

    def change(simulation, rng):
        x, sfreq = simulation.raw.get_data()[0], simulation.raw.info["sfreq"]
        times = np.arange(round(0.3 * sfreq)) / sfreq
        for onset in simulation.events[:, 0]:
            part = x[onset + round(rng.uniform(*lags) * sfreq) :][: len(times)]
            part += NOISE * wave(times, rng)[: len(part)]
        return replace(simulation, raw=as_raw(x, sfreq))

    return change


def stimulus(t, rng):
    """Make a spike of height 400, whose opposite tail decays in 2 to 10 ms."""
    return np.where(t, -40 * np.exp(-t / rng.uniform(0.002, 0.01)), 400)


def spike(t, rng):
    """Make two samples, of heights 1000 and -200."""
    return np.r_[1000, -200, np.zeros(len(t) - 2)]


def recovery(t, rng):
    """Make a jump of height 200, from which an amplifier recovers in 10 to 30 ms."""
    return 200 * np.exp(-t / rng.uniform(0.01, 0.03))


def direct(t, rng):
    """Make a stimulus, and the muscle's direct response from 5 to 17 ms after it."""
    wave = 200 * np.sin(2 * np.pi * (t - 0.005) / 0.012) * (abs(t - 0.011) < 0.006)
    return np.where(t, wave, 400)


def swing(freq):
    """Make a cable's swing of height 400, that has the same shape each time."""
    return lambda t, rng: 400 * np.hanning(len(t)) * np.cos(2 * np.pi * freq * t)


def ectopic(t, rng):
    """Make a broad heartbeat of height 50, whose width differs from beat to beat."""
    u = (t - 0.1) / rng.uniform(0.008, 0.02)
    return rng.choice([-50, 50]) * (1 - u**2) * np.exp(-(u**2) / 2)


def rebound(t, rng):
    """Make 0.1 s of activity at 18 dB."""
    return 8 * rng.standard_normal(len(t)) * (t < 0.1)


def shaken(simulation, rng):
    """Add motion below 8 Hz, that swells to 1000 deviations and never stops."""
    x = simulation.raw.get_data()[0]
    sos = signal.butter(4, 8, fs=1000, output="sos")
    motion = signal.sosfilt(sos, rng.standard_normal(len(x)))
    motion *= 250 * NOISE / motion.std() * (1 + np.sin(4 * simulation.raw.times)) ** 2
    return replace(simulation, raw=as_raw(x + motion, 1000))


def crosstalk(simulation, rng):
    """Add another muscle's bursts at 6 dB."""
    other = simulate_emg(120, snr=6, motor_units=60, rng=rng).raw.get_data()[0]
    x = simulation.raw.get_data()[0] + other
    return replace(simulation, raw=as_raw(x, 1000))


def upsampled(simulation, rng):
    """Go to 1024 Hz as MNE's reader does for an EDF with mixed rates."""
    factor = 1024 / simulation.raw.info["sfreq"]
    x = mne.filter.resample(simulation.raw.get_data()[0], factor, npad=0)
    events = np.round(simulation.events * [factor, 1, 1]).astype(int)
    return replace(simulation, raw=as_raw(x, 1024), events=events)


def passed(function):
    """Pass the recording, at 1 kHz, through a function."""

    def change(simulation, rng):
        return replace(simulation, raw=as_raw(function(simulation.raw[0][0][0]), 1000))

    return change


def notched(x, sfreq=1000):
    """Remove 50 Hz forward and backward."""
    return signal.filtfilt(*signal.iirnotch(50, 30, sfreq), x)


def failing(x):
    """Lose 40 dB for one second in every forty."""
    return np.where(np.arange(len(x)) // 1000 % 40 == 20, 0.01 * x, x)


def rubbed(x):
    """Gain 40 dB for eight seconds."""
    return np.where(np.arange(len(x)) // 8000 == 5, 100 * x, x)


def joined(marked):
    """Amplify the second minute ten times, and mark the join as MNE does, or not."""

    def change(simulation, rng):
        first, second = np.split(simulation.raw.get_data()[0], 2)
        raw = mne.concatenate_raws([as_raw(first, 1000), as_raw(10 * second, 1000)])
        return replace(simulation, raw=raw if marked else raw.set_annotations(None))

    return change


def zeroed(simulation, rng):
    """Add an offset of 20 mV, and store one sample a second as zero."""
    x, sfreq = simulation.raw.get_data()[0] + 0.02, simulation.raw.info["sfreq"]
    x[rng.integers(len(x), size=120)] = 0
    return replace(simulation, raw=as_raw(x, sfreq))


def scanned(rate):
    """Add a scanner's waveform of 40 ms and height 12, on a clock of its own."""

    def change(simulation, rng):
        x, slices = simulation.raw.get_data()[0], np.zeros(1_200_000)
        slices[np.arange(0, len(slices), 10_000 / rate).astype(int)] = 1
        wave = zero_phase(rng.standard_normal(400), 10_000, 60, 300) * np.hanning(400)
        residue = signal.oaconvolve(slices, wave / wave.std())[: len(slices) : 10]
        return replace(simulation, raw=as_raw(x + 12 * NOISE * residue, 1000))

    return change


CONDITIONS = {
    "undisturbed": dict(),
    "10 dB": dict(snr=10),
    "one sample more": dict(duration=120.001),
    "a dropout every 5 s": dict(dropouts=0.2),
    "envelope of 0.1 s": dict(envelope=0.1),
    "tone of 10 dB before 30 dB": dict(tone=10, snr=30),
    "motion artefact of height 400": dict(motion=400),
    "14 dB among 46 dB": dict(light=14, snr=46),
    "line noise that wanders by 0.1 Hz": dict(hum=50, wander=0.1),
    "noise up by 9 dB for 10 s": dict(noise_step=9),
    "a motor unit of height 20 before 35 dB": dict(firing=20, snr=35),
    "gait": dict(burst=(0.5, 0.8), rest=(0.12, 0.3)),
    "contractions of 10 to 20 s": dict(burst=(10, 20), rest=(1, 3)),
    "line noise and heart at 250 Hz": dict(sfreq=250, hum=50, heartbeat=20),
    "line noise and heart at 5 kHz": dict(sfreq=5000, hum=50, heartbeat=20),
    "100 Hz": dict(sfreq=100),
    "200 Hz upsampled to 1024 Hz": dict(sfreq=200, snr=35, change=upsampled),
    "a stimulus 30 to 80 ms before": dict(change=added(stimulus, (-0.08, -0.03))),
    "a spike 100 ms before at 300 Hz": dict(
        sfreq=300, snr=25, change=added(spike, (-0.1, -0.1))
    ),
    "a pulse of 5 ms every 1.5 s at 2048 Hz": dict(
        sfreq=2048,
        snr=25,
        onsets=np.arange(1, 119, 1.5),
        change=added(lambda t, rng: 2000 * (t < 0.005), (-0.08, -0.06)),
    ),
    "a slow recovery 50 to 80 ms before": dict(
        snr=25, change=added(recovery, (-0.08, -0.05))
    ),
    "a direct response 50 to 80 ms before": dict(
        snr=25, change=added(direct, (-0.08, -0.05))
    ),
    "a swing of 6 Hz with each of 67 steps a minute": dict(
        snr=15, onsets=np.arange(1, 119, 0.9), change=added(swing(6), (-0.15, -0.15))
    ),
    "a bump after each burst of 10 dB": dict(
        snr=10, rest=(1, 1.5), change=added(swing(0), (0.5, 0.5))
    ),
    "a cable that shakes throughout": dict(change=shaken),
    "tremor of 8 Hz": dict(onsets=np.arange(2, 118, 1 / 8), burst=(0.04, 0.06)),
    "ectopic beats": dict(rest=(1.5, 2), change=added(ectopic, (0.9, 1.2))),
    "a rebound after 35 dB": dict(
        snr=35, burst=(0.3, 0.3), rest=(1, 2), change=added(rebound, (0.4, 0.5))
    ),
    "crosstalk of 6 dB beside 35 dB": dict(snr=35, change=crosstalk),
    "rests of 0.1 s in 1 s": dict(burst=(0.8, 1.2), rest=(0.1, 0.15)),
    "contractions of 40 s": dict(duration=240, burst=(35, 45), rest=(3, 5), snr=25),
    "twitches of 50 ms at 250 Hz": dict(sfreq=250, burst=(0.04, 0.06)),
    "a failing contact": dict(change=passed(failing)),
    "7 dB and one long artefact": dict(snr=7, change=passed(rubbed)),
    "55 dB band-passed": dict(
        snr=55, change=passed(partial(zero_phase, sfreq=1000, low=20, high=450))
    ),
    "45 dB notch-filtered": dict(snr=45, change=passed(notched)),
    "two runs with gains of 1 and 10": dict(heartbeat=20, change=joined(True)),
    "the same with no mark at the join": dict(change=joined(False)),
    "single samples lost as zero at 250 Hz": dict(sfreq=250, change=zeroed),
    "a scanner with 7.3 slices a second": dict(change=scanned(7.3)),
    "a scanner with a volume every 2 s": dict(change=scanned(0.5)),
}


def simulate(name, seed):
    """Simulate two minutes of a condition."""
    options = dict(duration=120, snr=20, motor_units=60) | CONDITIONS[name]
    change, rng = options.pop("change", None), np.random.default_rng(seed)
    simulation = simulate_emg(**options, rng=rng)
    return change(simulation, rng) if change else simulation


def rests(sfreq, rng):
    """Give half an hour of noise, as various amplifiers and recorders leave it."""
    times = np.arange(1800 * sfreq) / sfreq
    white = rng.standard_normal(len(times))
    slow, narrow = (
        white[: 1800 * 100],
        signal.butter(4, (25, 35), "band", fs=sfreq, output="sos"),
    )
    yield "white", white
    yield "10 to 45 Hz", zero_phase(white, sfreq, 10, 45)
    yield "25 to 35 Hz", signal.sosfilt(narrow, white)
    low = zero_phase(white, sfreq, 1, 30)
    yield "1 to 30 Hz in 8 bits", np.round(30 * low / low.std())
    del low
    yield "swelling", white * (2 + np.sin(times / 4))
    yield "resampled", signal.resample(slow, len(times))
    yield "held", slow[np.arange(len(times)) * 100 // sfreq]
    yield "interpolated", np.interp(100 * times, np.arange(len(slow)), slow)


def read_real():
    """Give the foot's EMG, and that of each hand with its presses."""
    foot = mne.io.read_raw(DATA / "eeg_emg_foot/dorsiflexion_raw.fif")
    raw = mne.io.read_raw(DATA / "emg_reaction_time/example_data.bdf")
    events, pairs = mne.find_events(raw, mask=255), {100: "12", 200: "34"}
    return foot.get_data("emg")[0], [
        (
            np.subtract(*raw.get_data([f"EXG{k}" for k in pair])),
            mne.pick_events(events, code),
        )
        for code, pair in pairs.items()
    ]


def stored(x, sfreq):
    """Give a recording as other equipment would have stored it."""
    x = x - x[0]
    fast = signal.sosfilt(signal.butter(2, 20, "high", fs=sfreq, output="sos"), x)
    noise = np.median(abs(fast)) / 0.6745
    return {
        "as recorded": x,
        "band-passed": zero_phase(x, sfreq, 20, 450),
        "notch-filtered": notched(x, sfreq),
        "rectified": abs(fast),
        "envelope of 50 ms": np.sqrt(ndimage.uniform_filter1d(fast**2, sfreq // 20)),
        "steps of 4 noise deviations": np.round(fast / noise / 4),
        "clipped at 10 noise deviations": np.clip(fast, -10 * noise, 10 * noise),
    }
