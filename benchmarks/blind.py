"""The accuracy of identified paths, and SOBI beside pyRiemann and FastICA.

Usage: python benchmarks/blind.py [loops] [noise] [direction] [tones] [jacobi] [fastica]
"""

import time
import warnings
from functools import lru_cache, partial
from itertools import product

import mne
import numpy as np
from _common import DATA, known_directions, print_head, print_row, run_parts, timed
from pyriemann.geometry.ajd import rjd
from scipy.signal import lfilter

import mne_dynamics as md
from mne_dynamics.blind._diagonalize import joint_diagonalize
from mne_dynamics.simulation import simulate_feedback, simulate_tones


def errors(found, truth):
    """Give both paths' L2 errors in percent; an absent one's is of the other."""
    sizes = np.linalg.norm(truth, axis=2)
    sizes = np.where(sizes > 0, sizes, sizes.max())
    return 100 * (np.linalg.norm(found - truth, axis=2) / sizes)[[0, 1], [1, 0]]


def loops():
    """Identify ARMA loops over the whole band; means of ten seeds."""
    freqs = np.linspace(0, 350, 129)
    print_head(
        "loop", "samples", "there (%)", "back (%)", "VAR(30) there", "back", "time ×"
    )
    for name, gains in (("both paths", (0.8, -0.7)), ("no path back", (0.8, 0))):
        for n_times in (25_000, 100_000, 200_000):
            rows, seconds = [], np.zeros(2)
            for seed in range(10):
                sim = simulate_feedback(n_times / 700, gains=gains, rng=seed)
                for k, option in enumerate((False, "auto")):
                    start = time.process_time()
                    fit = md.BlindIdentification(sensor_noise=option).fit(sim.raw)
                    seconds[k] += time.process_time() - start
                ours = fit.transfer_function(freqs=freqs)
                shifts = np.exp(-2j * np.pi * freqs[:, None] / 700 * np.arange(1, 31))
                A = np.tensordot(shifts, md.MVAR(30).fit(sim.raw).coef_, 1)
                var = (A * (1 - np.eye(2)) / (1 - np.einsum("fii->fi", A))[..., None]).T
                truth = sim.transfer_function(freqs)
                rows.append(
                    [*errors(ours.get_data("dense"), truth), *errors(var, truth)]
                )
            print_row(name, n_times, *np.mean(rows, axis=0), seconds[1] / seconds[0])


def noise():
    """Add white noise to that loop; means of five seeds."""
    freqs = np.linspace(0, 350, 129)
    print_head(
        "samples",
        "noise over signal",
        "there (%)",
        "back (%)",
        "unmodelled there",
        "back",
        "time (s)",
        "unmodelled",
    )
    for n_times, size in [*product([100_000], (0, 0.1, 0.25, 0.5)), (30_000, 0.5)]:
        rows, times = [], []
        for rng in np.random.default_rng(1000).spawn(5):
            sim = simulate_feedback(n_times / 700, rng=rng)
            x, truth = sim.raw.get_data(), sim.transfer_function(freqs)
            x += size * x.std(axis=1, keepdims=True) * rng.standard_normal(x.shape)
            for option in ("auto", False):
                start = time.process_time()
                fit = md.BlindIdentification(sensor_noise=option).fit(x, sfreq=700)
                times.append(time.process_time() - start)
                found = fit.transfer_function(freqs=freqs).get_data("dense")
                rows.extend(errors(found, truth))
        print_row(
            n_times,
            size,
            *np.reshape(rows, (-1, 4)).mean(axis=0),
            *np.reshape(times, (-1, 2)).mean(axis=0),
        )


def direction():
    """Give the share of its target that each path makes; the first signal drives."""
    print_head("recording", "states", "there (%)", "back (%)", "warnings")
    for name, (x, sfreq) in known_directions().items():
        x = x - x.mean(axis=1, keepdims=True)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = md.BlindIdentification(verbose="warning").fit(x, sfreq=sfreq)
        impulses = fit.impulse_response(duration=200 / sfreq).get_data("dense")
        shares = [
            100 * lfilter(impulses[j, i], [1], x[j]).var() / x[i].var()
            for j, i in ((0, 1), (1, 0))
        ]
        print_row(name, fit.order_, *shares, len(caught))


@lru_cache(1)
def whole_head(seed, sensor_noise=1 / 30):
    """Simulate 130 tones on 61 planar pairs at 700 Hz."""
    info = md.simulation.make_info(sfreq=700)
    pairs = mne.pick_types(info, meg="grad").reshape(-1, 2)
    info = mne.pick_info(info, pairs[np.linspace(0, 101, 61).astype(int)].ravel())
    forward = md.simulation.make_forward(info)
    return simulate_tones(forward, info, sensor_noise=sensor_noise, rng=seed)


def tones():
    """Run the whole chain; the errors are below 60 Hz, and means of two seeds."""
    freqs, rows = np.linspace(0, 60, 61), {}
    default = dict(), dict(freq=0.4556)
    recipes = {
        30: {
            "default": default,
            "the paper's": (dict(n_components=2, subtract_evoked=False), default[1]),
            "no separation": (dict(), dict()),
        },
        3: {"default": default},
        1: {"default": default},
    }
    for ratio, seed in product(recipes, range(2)):
        sim = whole_head(seed, 1 / ratio)
        clean = md.combine_planar_pairs(sim.clean, picks=sim.picks).get_data()
        for name, (options, stimulus) in recipes[ratio].items():
            fit = md.BlindIdentification(picks=sim.picks, **options)
            fit.fit(sim.raw, **stimulus)
            alike = np.corrcoef(fit.get_signals(sim.raw).get_data(), clean)
            found = fit.transfer_function(freqs=freqs).get_data("dense")
            row = np.diag(alike, 2).min(), *errors(found, sim.transfer_function(freqs))
            rows.setdefault((f"1/{ratio}", name), []).append(row)
    print_head("sensor noise", "recipe", "correlation", "there (%)", "back (%)")
    for names, values in rows.items():
        print_row(*names, *np.mean(values, axis=0))


def lagged(x):
    """Whiten, and give the whitener and the symmetric covariances at 50 lags."""
    white = np.linalg.inv(np.linalg.cholesky(np.cov(x)))
    z = white @ (x - x.mean(axis=1, keepdims=True))
    matrices = np.array([z[:, k:] @ z[:, :-k].T / z.shape[1] for k in range(1, 51)])
    return white, (matrices + matrices.swapaxes(1, 2)) / 2


def amari(product):
    """Measure how far a matrix is from a scaled permutation."""
    sizes, n = abs(product), len(product)
    return sum(np.sum(sizes / sizes.max(k, keepdims=True)) - n for k in (0, 1)) / (
        2 * n * (n - 1)
    )


def jacobi():
    """Diagonalise the same matrices: 32 channels, 50 lags."""
    rng = np.random.default_rng(0)
    angles, mixing = np.linspace(0.1, 2.8, 32), rng.standard_normal((32, 32))
    sources = np.array(
        [
            lfilter([1], [1, -1.7 * np.cos(a), 0.72], rng.standard_normal(30000))
            for a in angles
        ]
    )
    real = mne.io.read_raw(DATA / "eeg_visual/test_raw.set").get_data()
    print_head(
        "data",
        "ours (s)",
        "rjd (s)",
        "ratio",
        "off-diagonal",
        "of rjd",
        "Amari",
        "of rjd",
    )
    for name, x in (("eeg_visual", real), ("simulated", mixing @ sources)):
        white, matrices = lagged(x)
        runs = partial(joint_diagonalize, matrices, 3000, 1e-9), partial(rjd, matrices)
        times, rotations = [timed(run) for run in runs], [run()[0] for run in runs]
        left = [np.sum((R.T @ matrices @ R * (1 - np.eye(32))) ** 2) for R in rotations]
        distances = [
            amari(R.T @ white @ mixing * sources.std(axis=1)) for R in rotations
        ]
        print_row(
            name,
            *times,
            times[1] / times[0],
            *left,
            *(distances if x is not real else ["", ""]),
        )


def fastica():
    """Time 122 channels and 200,000 samples."""
    raw = whole_head(0).raw
    ica = mne.preprocessing.ICA(max_iter=50, rng=0)
    times = timed(partial(md.SOBI().fit, raw)), timed(partial(ica.fit, raw))
    print_head("SOBI (s)", "FastICA (s)", "its iterations (cut off at 50)", "ratio")
    print_row(*times, ica.n_iter_, times[0] / times[1])


if __name__ == "__main__":
    run_parts(loops, noise, direction, tones, jacobi, fastica)
