"""Onset accuracy and speed beside myonset, a Teager-Kaiser threshold and others.

Usage: python benchmarks/emg.py [part ...], with the names in PARTS.
"""

import warnings
from functools import partial

import biosppy
import mne
import myonset
import neurokit2
import numpy as np
from _common import DATA, peak_memory, print_head, print_row, run_parts, timed
from scipy import ndimage, signal

import mne_dynamics as md
from mne_dynamics.simulation import score_onsets, simulate_emg

warnings.simplefilter("ignore")

GAIT = dict(burst=(0.5, 0.8), rest=(0.12, 0.3))
CONDITIONS = {
    "undisturbed": dict(),
    "10 dB": dict(snr=10),
    "one sample more": dict(duration=120.001),
    "a dropout every 5 s": dict(dropouts=0.2),
    "envelope of 0.1 s": dict(envelope=0.1),
    "tone of 10 dB before 30 dB": dict(tone=10, snr=30),
    "motion artefact of 400": dict(motion=400),
    "14 dB among 46 dB": dict(light=14, snr=46),
    "hum that wanders by 0.1 Hz": dict(hum=50, wander=0.1),
    "noise up by 9 dB for 10 s": dict(noise_step=9),
    "a motor unit of 20 before 35 dB": dict(firing=20, snr=35),
    "gait": GAIT,
    "contractions of 10 to 20 s": dict(burst=(10, 20), rest=(1, 3)),
    "hum and heart at 250 Hz": dict(sfreq=250, hum=50, heartbeat=20),
    "hum and heart at 5 kHz": dict(sfreq=5000, hum=50, heartbeat=20),
}
SEEDS = (2001, 2002, 2003)


def ours(method, raw):
    """Detect with the defaults."""
    return md.find_emg_events(raw, method)[:, 0] - raw.first_samp


def with_neurokit(raw):
    """Detect by neurokit2's whole pipeline."""
    x, sfreq = raw.get_data("emg")[0], int(raw.info["sfreq"])
    return neurokit2.emg_process(x, sfreq)[1]["EMG_Onsets"]


def with_biosppy(raw):
    """Detect by biosppy, whose "onsets" alternate with offsets."""
    x, sfreq = raw.get_data("emg")[0], raw.info["sfreq"]
    return biosppy.signals.emg.emg(x, sfreq, show=False)["onsets"][::2]


def with_myonset(raw):
    """Detect by myonset's double threshold, given the first 0.4 s as rest."""
    x, sfreq = raw.get_data("emg")[0], raw.info["sfreq"]
    x = myonset.hpfilter(x - x[0], sf=sfreq, cutoff=10)
    times = raw.times - 0.4
    return myonset.get_onsets(x, times, sf=sfreq, method="double_threshold")[0]


def zero_phase(x, sfreq, low, high):
    """Band-pass forward and backward."""
    band = low, min(high, 0.45 * sfreq)
    return signal.sosfiltfilt(signal.butter(3, band, "band", fs=sfreq, output="sos"), x)


def with_teager(raw):
    """Threshold the Teager-Kaiser energy at 8 robust deviations of its lower half.

    The energy is smoothed over 25 ms. Pauses under 50 ms are closed, and bursts under
    25 ms dropped.
    """
    x, sfreq = raw.get_data("emg")[0], raw.info["sfreq"]
    x, width = zero_phase(x, sfreq, 30, 300), round(0.025 * sfreq)
    energy = ndimage.uniform_filter1d(abs(x[1:-1] ** 2 - x[2:] * x[:-2]), width)
    low, middle = np.quantile(energy, [0.05, 0.25])
    active = ndimage.grey_closing(energy > middle + 8 * (middle - low), 2 * width)
    return np.flatnonzero(np.diff(ndimage.grey_opening(active, width) * 1) > 0) + 2


OURS = {m: partial(ours, m) for m in ("likelihood", "window_variance", "mixture")}
NEAREST = OURS | {"myonset": with_myonset, "Teager-Kaiser": with_teager}
ALL = NEAREST | dict(neurokit2=with_neurokit, biosppy=with_biosppy)


def score(detect, simulation):
    """Give F1, the median error and the bias."""
    onsets = np.asarray(detect(simulation.raw), int)
    return list(score_onsets(onsets[:, None], simulation).values())


def accuracy():
    """Score bursts of coloured noise: F1, and the median error and bias in ms."""
    cells = {f"{snr} dB": dict(snr=snr) for snr in (3, 6, 10, 20, 30)}
    cells["10 dB, hum, heart"] = dict(hum=50, heartbeat=20)
    print_head("F1 / error / bias", *ALL)
    for name, options in cells.items():
        simulation = simulate_emg(120, rng=10, **options)
        row = (score(detect, simulation) for detect in ALL.values())
        print_row(
            name, *(f"{f:.2f} / {1e3 * e:.0f} / {1e3 * b:+.0f}" for f, e, b in row)
        )


def conditions():
    """Score trains of motor units: the mean F1, and the median error in ms."""
    print_head("F1 / error", *NEAREST)
    for name, options in CONDITIONS.items():
        options = dict(duration=120, snr=20, motor_units=60) | options
        simulations = [simulate_emg(**options, rng=seed) for seed in SEEDS]
        row = (
            np.transpose([score(f, s) for s in simulations]) for f in NEAREST.values()
        )
        print_row(
            name, *(f"{f.mean():.2f} / {1e3 * np.median(e):.0f}" for f, e, _ in row)
        )


def calibration():
    """Compare the stated confidence and uncertainty with the errors, in ms."""
    print_head("", "confidence", "within 10 ms", "uncertainty", "RMS error")
    for snr in (6, 10, 20):
        for name, n_units in (("noise", None), ("motor units", 60)):
            rows = []
            for seed in SEEDS:
                simulation = simulate_emg(120, snr=snr, motor_units=n_units, rng=seed)
                table = md.EMGOnsetDetector().fit(simulation.raw).to_data_frame()
                truth = simulation.events[:, :1] - 1e3 * table["onset"].to_numpy()
                stated = table["confidence"], 1e3 * table["uncertainty"]
                rows.append([abs(truth).min(axis=0), *stated])
            errors, confidence, uncertainty = np.hstack(rows)
            print_row(
                f"{snr} dB, {name}",
                f"{confidence.mean():.2f}",
                f"{np.mean(errors.round() <= 10):.2f}",
                *(f"{np.sqrt(np.mean(x**2)):.1f}" for x in (uncertainty, errors)),
            )


def as_raw(x, sfreq):
    """Wrap one channel."""
    return mne.io.RawArray(x[None], mne.create_info(1, sfreq, "emg"))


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
        "notch-filtered": signal.filtfilt(*signal.iirnotch(50, 30, sfreq), x),
        "rectified": abs(fast),
        "envelope of 50 ms": np.sqrt(ndimage.uniform_filter1d(fast**2, sfreq // 20)),
        "steps of 4 deviations": np.round(fast / noise / 4),
        "clipped at 10 deviations": np.clip(fast, -10 * noise, 10 * noise),
    }


def real():
    """Count onsets for 56 foot movements, and presses with one 50 to 250 ms before."""
    foot, hands = read_real()
    versions = [stored(x, 2048) for x, _ in hands]
    print_head("foot onsets; presses of 16 / hand onsets", *NEAREST)
    for name, x in stored(foot, 250).items():
        row = []
        for detect in NEAREST.values():
            n_hits = n_onsets = 0
            for version, (_, presses) in zip(versions, hands, strict=True):
                onsets = np.asarray(detect(as_raw(version[name], 2048)))
                delays = (presses[:, :1] - onsets) / 2048
                n_hits += np.any((delays > 0.05) & (delays < 0.25), axis=1).sum()
                n_onsets += len(onsets)
            row.append(f"{len(detect(as_raw(x, 250)))}; {n_hits} / {n_onsets}")
        print_row(name, *row)


def stability():
    """Give the share of onsets that stay within 5 ms when the input changes."""
    foot, hands = read_real()
    signals = {"real foot": [(foot, 250)], "real hands": [(x, 2048) for x, _ in hands]}
    for snr in (10, 20):
        raws = [simulate_emg(120, snr=snr, motor_units=60, rng=s).raw for s in SEEDS]
        signals[f"{snr} dB"] = [(raw.get_data()[0], 1000) for raw in raws]
    print_head("", "cropped by 3 samples", "1 s lost", "epochs of 6 s", "of 1.5 s")
    for name, group in signals.items():
        stays = [[], [], [], []]
        for x, sfreq in group:
            raw, lost, middle = as_raw(x, sfreq), x.copy(), len(x) // 2
            events = md.find_emg_events(raw)
            lost[middle : middle + sfreq] = 0
            long, short = (
                mne.Epochs(raw, events, tmin=-before, tmax=2 * before, preload=True)
                for before in (2, 0.5)
            )
            onsets = long.events[abs(long.events[:, 0] - middle) > 2 * sfreq, :1]
            others = raw.copy().crop(3 / sfreq), as_raw(lost, sfreq), long, short
            for column, other in zip(stays, others, strict=True):
                errors = abs(md.find_emg_events(other)[:, 0] - onsets).min(axis=1)
                column.extend(errors <= 0.005 * sfreq)
        print_row(name, *(f"{sum(column)} of {len(column)}" for column in stays))


def speed():
    """Time ten minutes at 1 kHz, and then the default on longer recordings."""
    raw = simulate_emg(600, hum=50, heartbeat=20, rng=0).raw
    times = {
        name: timed(partial(detect, raw), 1 if name == "neurokit2" else 3)
        for name, detect in ALL.items()
    }
    print_head("method", "time (s)", "over the default", "times real time")
    for name, seconds in times.items():
        print_row(name, seconds, seconds / times["likelihood"], round(600 / seconds))
    print_head("minutes", "time (s)", "biosppy (s)", "memory (GB)")
    for minutes in (1, 10, 100):
        raw = simulate_emg(60 * minutes, hum=50, heartbeat=20, rng=0).raw
        run = partial(ours, "likelihood", raw)
        theirs = timed(partial(with_biosppy, raw), 2)
        print_row(minutes, timed(run, 2), theirs, peak_memory(run))


if __name__ == "__main__":
    run_parts(real, stability, conditions, accuracy, calibration, speed)
