"""The speed of MVAR beside statsmodels and mne-connectivity, and a real seizure.

Usage: python benchmarks/mvar.py [peers] [whole_head] [seizure]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from _common import DATA, peak_memory, print_head, print_row, timed
from mne_connectivity import vector_auto_regression
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

import mne_dynamics as md


def make_raw(n_channels, n_times):
    """Mix rhythms into channels at 250 Hz."""
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -1.2, 0.6], rng.standard_normal((n_channels, n_times)))
    x[1:] += 0.5 * np.roll(x[:-1], 2, axis=1)
    return mne.io.RawArray(1e-6 * x, mne.create_info(n_channels, 250, "eeg"))


def peers():
    """Time 64 channels, 60,000 samples and order 20."""
    raw = make_raw(64, 60_000)
    x, model = 1e6 * raw.get_data(), md.MVAR(20)
    fit = timed(partial(model.fit, raw), 3)
    select = timed(partial(md.MVAR(max_order=20).fit, raw), 3)
    print_head("task", "ours (s)", "peer (s)", "ratio")
    for name, ours, peer in (
        ("fit, statsmodels", fit, partial(VAR(x.T).fit, 20)),
        (
            "fit, mne-connectivity",
            fit,
            partial(vector_auto_regression, x[None], lags=20, model="avg-epochs"),
        ),
        ("order selection, statsmodels", select, partial(VAR(x.T).select_order, 20)),
    ):
        seconds = timed(peer)
        print_row(name, ours, seconds, seconds / ours)
    print_row(
        "all-pairs spectral GC", timed(partial(model.connectivity, "gc"), 2), "", ""
    )
    sliding = md.SlidingMVAR(5, window=8, step=0.5)
    ours, n_windows = timed(partial(sliding.fit, raw), 2), len(sliding.times_)
    seconds = n_windows * timed(partial(md.MVAR(5).fit, raw.copy().crop(0, 8)), 10)
    print_row(f"{n_windows} windows, separate fits", ours, seconds, seconds / ours)


def whole_head():
    """Time 306 channels and ten minutes at order 10, read from a file."""
    raw = make_raw(306, 150_000)
    x = raw.get_data()
    bare = timed(
        lambda: [x[:, 10:] @ x[:, 10 - k : -k or None].T for k in range(11)], 2
    )
    with tempfile.TemporaryDirectory() as folder:
        raw.save(Path(folder) / "long_raw.fif")
        fit = partial(md.MVAR(10).fit, mne.io.read_raw(Path(folder) / "long_raw.fif"))
        seconds = timed(fit, 2)
        print_head("fit (s)", "lag products (s)", "ratio", "memory (GB)")
        print_row(seconds, bare, seconds / bare, peak_memory(fit))


def seizure():
    """Follow s through a seizure that starts at 10.23 s."""
    raw = mne.io.read_raw(DATA / "ecog_seizure/sample_ecog.edf")
    raw.info["bads"] = ["EKGL", "EKGR"]
    sliding = md.SlidingMVAR(3, window=2, step=2).fit(raw)
    print_head("window centre (s)", *sliding.times_.round().astype(int))
    for name in ("synchronization_", "normalized_synchronization_"):
        print_row(name, *getattr(sliding, name).round().astype(int))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("peers", "whole_head", "seizure"):
        globals()[part]()
