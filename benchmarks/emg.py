"""Onset accuracy and speed beside myonset, a Teager-Kaiser threshold and others.

Usage: python benchmarks/emg.py [part ...], with the names in PARTS.
"""

import time
import timeit
import warnings
from functools import partial

import biosppy
import mne
import myonset
import neurokit2
import numpy as np
from _common import peak_memory, print_head, print_row, run_parts
from _emg_scenes import (
    CONDITIONS,
    as_raw,
    read_real,
    rests,
    simulate,
    stored,
    zero_phase,
)
from scipy import ndimage

import mne_dynamics as md
from mne_dynamics.simulation import score_onsets, simulate_emg

warnings.simplefilter("ignore")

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
    cells["10 dB, line noise, heart"] = dict(hum=50, heartbeat=20)
    print_head("F1 / error / bias", *ALL)
    for name, options in cells.items():
        simulation = simulate_emg(120, rng=10, **options)
        row = (score(detect, simulation) for detect in ALL.values())
        print_row(
            name, *(f"{f:.2f} / {1e3 * e:.0f} / {1e3 * b:+.0f}" for f, e, b in row)
        )


def rated(inst):
    """Give the default's onsets and uncertainties, in samples, and its confidences."""
    detector = md.EMGOnsetDetector().fit(inst)
    # The public table repeats a burst for each epoch that holds it.
    rows = detector._result.event_rows()[0]
    spreads = inst.info["sfreq"] * detector._result.table.uncertainty[rows]
    return detector.events_[:, 0], spreads, detector.confidence_


def distances(onsets, others):
    """Give the distance from each onset to the nearest of the others."""
    return abs(onsets[:, None] - others).min(axis=1)


def conditions():
    """Score trains of motor units: the mean F1, and the median error in ms."""
    print_head("F1 / error", *NEAREST, "within 2 uncertainties (%)")
    for name in CONDITIONS:
        simulations, covered = [simulate(name, seed) for seed in SEEDS], []
        for simulation in simulations:
            onsets, spreads, _ = rated(simulation.raw)
            covered.extend(distances(onsets, simulation.events[:, 0]) <= 2 * spreads)
        scores = (
            np.transpose([score(f, s) for s in simulations]) for f in NEAREST.values()
        )
        cells = (f"{f.mean():.2f} / {1e3 * np.median(e):.0f}" for f, e, _ in scores)
        print_row(name, *cells, round(100 * np.mean(covered)))


def rest():
    """Count the default's false onsets in half an hour of rest."""
    for sfreq in (100, 128, 200, 256, 500, 1000, 2048, 10_000):
        counts = {
            name: len(md.find_emg_events(as_raw(x, sfreq)))
            for name, x in rests(sfreq, np.random.default_rng(SEEDS[0]))
        }
        if sfreq == 100:
            print_head("Hz", *counts)
        print_row(sfreq, *counts.values())


def calibration():
    """Compare the stated confidence and uncertainty with the errors, in ms."""
    print_head(
        "", "confidence", "within 10 ms", "uncertainty", "RMS error", "within 2 (%)"
    )
    for snr in (6, 10, 20):
        for name, n_units in (("noise", None), ("motor units", 60)):
            rows = []
            for seed in SEEDS:
                simulation = simulate_emg(120, snr=snr, motor_units=n_units, rng=seed)
                onsets, spreads, confidence = rated(simulation.raw)
                errors = distances(onsets, simulation.events[:, 0])
                rows.append([errors, confidence, spreads])
            errors, confidence, uncertainty = np.hstack(rows)
            print_row(
                f"{snr} dB, {name}",
                f"{confidence.mean():.2f}",
                f"{np.mean(errors <= 10):.2f}",
                *(f"{np.sqrt(np.mean(x**2)):.1f}" for x in (uncertainty, errors)),
                round(100 * np.mean(errors <= 2 * uncertainty)),
            )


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
    """Count the onsets that stay within 5 ms, and two uncertainties, under changes."""
    foot, hands = read_real()
    signals = {"real foot": [(foot, 250)], "real hands": [(x, 2048) for x, _ in hands]}
    for snr in (10, 20):
        raws = [simulate_emg(120, snr=snr, motor_units=60, rng=s).raw for s in SEEDS]
        signals[f"{snr} dB"] = [(raw.get_data()[0], 1000) for raw in raws]
    print_head(
        "", "onsets", "cropped by 3 samples", "1 s lost", "epochs of 6 s", "of 1.5 s"
    )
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
                found, spreads, _ = rated(other)
                errors = abs(onsets - found)
                spreads, errors = spreads[errors.argmin(axis=1)], errors.min(axis=1)
                column.extend(np.c_[errors <= 0.005 * sfreq, errors <= 2 * spreads])
        cells = ("{} / {}".format(*np.sum(column, axis=0)) for column in stays)
        print_row(name, len(stays[0]), *cells)


def processor_time(function, repeats):
    """Give the least of a few processor times, in seconds."""
    return min(
        timeit.repeat(function, timer=time.process_time, repeat=repeats, number=1)
    )


def speed():
    """Time ten minutes at 1 kHz, and then the default on more data, with its memory."""
    raw = simulate_emg(600, hum=50, heartbeat=20, rng=0).raw
    times = {
        name: processor_time(partial(detect, raw), 1 if name == "neurokit2" else 10)
        for name, detect in ALL.items()
    }
    print_head("method", "time (s)", "over myonset")
    for name, seconds in times.items():
        print_row(name, seconds, seconds / times["myonset"])
    print_head("minutes", "channels", "time (s)", "memory over one channel", "for fit")
    for minutes, count in ((1, 1), (10, 1), (100, 1), (10, 64)):
        x = simulate_emg(60 * minutes, hum=50, heartbeat=20, rng=0).raw.get_data()
        raw = mne.io.RawArray(x.repeat(count, 0), mne.create_info(count, 1000, "emg"))
        runs = [
            partial(f, raw) for f in (md.find_emg_events, md.EMGOnsetDetector().fit)
        ]
        sizes = (1e9 * peak_memory(run) / x.nbytes for run in runs)
        print_row(minutes, count, processor_time(runs[0], 2), *sizes)


if __name__ == "__main__":
    run_parts(real, stability, conditions, rest, accuracy, calibration, speed)
