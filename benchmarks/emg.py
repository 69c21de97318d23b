"""Onset accuracy and speed beside neurokit2, biosppy and myonset.

Usage: python benchmarks/emg.py [accuracy] [speed] [real]
"""

import sys
import warnings
from functools import partial

import biosppy
import mne
import myonset
import neurokit2
import numpy as np
from _common import DATA, peak_memory, print_head, print_row, timed

import mne_dynamics as md
from mne_dynamics.simulation import score_onsets, simulate_emg

warnings.simplefilter("ignore")


def ours(method, raw):
    """Detect with the defaults."""
    return md.find_emg_events(raw, method)[:, 0]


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
    return myonset.get_onsets(x, raw.times - 0.4, sf=sfreq, method="double_threshold")[
        0
    ]


OURS = {m: partial(ours, m) for m in ("likelihood", "window_variance", "mixture")}
ALL = OURS | dict(neurokit2=with_neurokit, biosppy=with_biosppy, myonset=with_myonset)


def accuracy():
    """Score two minutes at 1 kHz: F1, and the median error and bias in ms."""
    cells = {f"{snr} dB": dict(snr=snr) for snr in (3, 6, 10, 20, 30)}
    cells["10 dB, hum, heart"] = dict(hum=50, heartbeat=20)
    print_head("F1 / error / bias", *ALL)
    for name, options in cells.items():
        simulation, row = simulate_emg(120, rng=10, **options), []
        for detect in ALL.values():
            onsets = np.asarray(detect(simulation.raw), int)
            f1, error, bias = score_onsets(onsets[:, None], simulation).values()
            row.append(f"{f1:.2f} / {1e3 * error:.0f} / {1e3 * bias:+.0f}")
        print_row(name, *row)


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
    print_head("minutes", "time (s)", "memory (GB)")
    for minutes in (1, 10, 100):
        raw = simulate_emg(60 * minutes, hum=50, heartbeat=20, rng=0).raw
        run = partial(ours, "likelihood", raw)
        print_row(minutes, timed(run, 2), peak_memory(run))


def real():
    """Count the onsets for the 56 foot movements."""
    raw = mne.io.read_raw(DATA / "eeg_emg_foot/dorsiflexion_raw.fif", preload=True)
    print_head(*ALL)
    print_row(*(len(detect(raw)) for detect in ALL.values()))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "speed", "real"):
        globals()[part]()
