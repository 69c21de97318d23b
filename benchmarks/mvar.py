"""The speed of MVAR, a real seizure, sensor noise, and links between sources.

Usage: python benchmarks/mvar.py [peers] [whole_head] [scaling] [seizure] [noise]
       [sources]
"""

import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from _common import DATA, peak_memory, print_head, print_row, run_parts, timed
from mne_connectivity import vector_auto_regression
from scipy.optimize import linear_sum_assignment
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
    trials = mne.make_fixed_length_epochs(make_raw(8, 30_000), 1, preload=True)
    both = md.MVAR(6), trials[:30], trials[30:], "pdc"
    seconds = timed(partial(md.compare_connectivity, *both, rng=0))
    print_row("1000 permutations, 8 channels", seconds, "", "")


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


def scaling():
    """Time the tests at 2000 and 20,000 trials, with 20 resamples."""
    print_head("trials", "fit (s)", "test_links", "confidence_bands", "comparison")
    for count in 30, 2000, 20_000:  # the first pays for imports
        x = np.random.default_rng(0).laplace(size=(count, 3, 20))
        x, model = lfilter([1], [1, -0.5], x), md.MVAR(2)
        both = model, x[: count // 5], x[count // 5 :], "pdc"
        options = dict(freqs=[10], n_permutations=20, sfreq=100)
        jobs = (
            partial(model.fit, x, sfreq=100),
            partial(model.test_links, x),
            partial(model.confidence_bands, x, "pdc", freqs=[10], n_resamples=20),
            partial(md.compare_connectivity, *both, **options),
        )
        print_row(count, *map(timed, jobs))


def seizure():
    """Follow the log determinant through a seizure that starts at 10.23 s."""
    raw = mne.io.read_raw(DATA / "ecog_seizure/sample_ecog.edf")
    raw.info["bads"] = ["EKGL", "EKGR"]
    sliding = md.SlidingMVAR(3, window=2, step=2).fit(raw)
    print_head("window centre (s)", *sliding.times_.round().astype(int))
    for name in ("synchronization_", "normalized_synchronization_"):
        print_row(name, *getattr(sliding, name).round().astype(int))


def noise(n_runs=10):
    """Fit ten minutes of a chain of four channels; the coefficients' relative error."""
    print_head("noise over signal", "plain (%)", "sensor_noise (%)", "right order (%)")
    for size in (0, 0.25, 0.5):
        rows = []
        for rng in np.random.default_rng(1000).spawn(n_runs):
            raw, coef = md.simulation.simulate_chain(600, rng=rng)
            x = raw.get_data()
            x += size * x.std(axis=1, keepdims=True) * rng.standard_normal(x.shape)
            fits = [md.MVAR(2, sensor_noise=k).fit(x, sfreq=100) for k in (False, True)]
            errors = [
                np.linalg.norm(f.coef_ - coef) / np.linalg.norm(coef) for f in fits
            ]
            chosen = md.MVAR(sensor_noise=True).fit(x, sfreq=100).order_
            rows.append([*errors, chosen == 2])
        print_row(size, *100 * np.mean(rows, axis=0))


def time_courses(network, forward):
    """Give four signals that stand for the sources, by each route."""
    raw = network.raw.apply_proj()
    yield "sensors", raw.get_data()
    for name, ica in dict(SOBI=md.SOBI(4), MVARICA=md.MVARICA(4, rng=0)).items():
        yield name, ica.fit(raw).get_sources(raw).get_data()
    if forward is not None:
        cov = mne.make_ad_hoc_cov(raw.info, std=0.05 * raw.get_data().std())
        stc = md.KalmanEMInverse(forward, cov, loose=0).fit(raw).apply(raw)
        regions = stc.extract_label_time_course(
            network.labels, forward["src"], "pca_flip"
        )
        yield "inverse and labels", regions


def sources(n_runs=10):
    """Look for two links among four sources, with the signal most like each source."""
    print_head(
        "channels", "signals", "least r", "false (%)", "true", "reversed: false", "true"
    )
    for n_channels in (16, 64):
        info = md.simulation.make_info(meg=None, eeg=f"biosemi{n_channels}", sfreq=100)
        forward, rows = md.simulation.make_forward(info, grade=2), {}
        for seed in range(1000, 1000 + n_runs):
            network = md.simulation.simulate_network(forward, info, rng=seed)
            absent = ~network.links & ~np.eye(4, dtype=bool)
            for name, x in time_courses(network, forward if n_channels > 16 else None):
                alike = abs(np.corrcoef(network.sources.get_data(), x)[:4, 4:])
                matched = linear_sum_assignment(alike, maximize=True)
                x, row = x[matched[1]], [alike[matched].min()]
                model = md.MVAR().fit(x, sfreq=100)
                for reverse in (False, True):
                    p = model.test_links(x, time_reversed=reverse).get_data("dense")
                    row += [100 * np.mean(p[k] < 0.05) for k in (absent, network.links)]
                rows.setdefault(name, []).append(row)
        for name, values in rows.items():
            print_row(n_channels, name, *np.mean(values, axis=0))


if __name__ == "__main__":
    run_parts(peers, whole_head, scaling, seizure, noise, sources)
