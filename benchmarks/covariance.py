"""Held-out fit, localisation, confidence limits and speed of the structured covariance.

Usage: python benchmarks/covariance.py [held_out] [dipoles] [coverage] [speed]

Without an argument, all but the last are run. Each takes up to three minutes.
"""

import time
from functools import partial

import mne
import numpy as np
from _common import (
    DATA,
    peak_memory,
    print_head,
    print_row,
    run_parts,
    timed,
    visual_raw,
)
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import mne_dynamics as md

SEEDS = range(20)


def cpu_time(function):
    """Give the result of a call, and the processor time that it took."""
    start = time.process_time()
    return function(), time.process_time() - start


def read_visual(l_freq, h_freq=None):
    """Read EEGLAB's tutorial recording, filtered."""
    raw = mne.io.read_raw(DATA / "eeg_visual/test_raw.set", preload=True)
    return raw.filter(l_freq, h_freq)


def visual_trials(tmin, tmax, low, high=None):
    """Cut its 80 stimuli, less their average, with an average reference."""
    raw = visual_raw().filter(low, high)
    events, _ = mne.events_from_annotations(raw, dict(square=1))
    return mne.Epochs(raw, events, None, tmin, tmax, preload=True).subtract_evoked()


def held_out():
    """Score later trials of real EEG: the gain per value over the spatial model."""
    pieces = mne.make_fixed_length_epochs(read_visual(1), 0.5, preload=True)
    half = len(pieces) // 2
    splits = {
        f"{count} pieces": (pieces[half - count : half], pieces[half:])
        for count in (20, 40, 80, half)
    }
    for name, band in (("above 0.5 Hz", [0.5]), ("1 to 40 Hz", [1, 40])):
        epochs = visual_trials(-0.25, 0, *band)
        splits[f"40 baselines, {name}"] = epochs[:40], epochs[40:]
    models = ("diagonal", "kronecker", "orthogonal", "independent", "auto")
    print_head("trials", *models, "choice")
    for name, (train, test) in splits.items():
        fit = partial(md.compute_structured_covariance, train)
        covs = [fit(model=model) for model in ("spatial", *models)]
        scores = np.array([cov.score(test) for cov in covs]) / test.get_data()[0].size
        print_row(name, *(scores[1:] - scores[0]), list(covs[-1].settings_.values()))


def judge(dipole, truth, sphere):
    """Give the error in mm, and whether each of the three limits covers the truth."""
    error, ori = truth - dipole.pos[0], dipole.ori[0]
    outward = dipole.pos[0] - sphere["r0"]
    axes = np.linalg.qr(np.column_stack([outward, ori, np.eye(3)]))[0]
    limits = [dipole.conf[key][0] for key in ("depth", "long", "trans")]
    return 1e3 * np.linalg.norm(error), *(abs(error @ axes) <= limits)


def print_errors(title, results):
    """Tabulate lists of what ``judge`` gives."""
    print_head(title, "median error (mm)", "mean error (mm)", "limits that cover (%)")
    for name, rows in results.items():
        errors, covered = np.array(rows)[:, 0], np.array(rows)[:, 1:]
        print_row(name, np.median(errors), errors.mean(), 100 * covered.mean())


def dipoles():
    """Localise one dipole at an SNR of 0.2, with the noise learned on the baseline."""
    info = md.simulation.make_info()
    forward, sphere = md.simulation.make_forward(info), md.simulation.make_sphere()
    models = ("spatial", "kronecker", "auto")
    results, seconds = {name: [] for name in ("mne.fit_dipole", *models)}, []
    for seed in SEEDS:
        sim = md.simulation.simulate_evoked(
            forward, info, n_patches=1, radius=0, snr=0.2, tmin=-0.5, rng=seed
        )
        evoked, truth = sim.epochs.average(), sim.centers[0]
        peak = evoked.times[sim.time_courses[0].argmax()]
        plain = mne.compute_covariance(sim.epochs, tmax=0)
        found, single = cpu_time(
            partial(mne.fit_dipole, evoked.copy().crop(peak, peak), plain, sphere)
        )
        results["mne.fit_dipole"].append(judge(found[0], truth, sphere))
        for model in models:
            compute = partial(md.compute_structured_covariance, sim.epochs, tmax=0)
            cov, learning = cpu_time(partial(compute, model=model))
            found, fitting = cpu_time(
                partial(md.fit_dipoles, evoked, cov, sphere, tmin=0, tmax=0.3)
            )
            results[model].append(judge(found[0][0], truth, sphere))
        seconds.append((learning, fitting, single))
    print_errors("noise model", results)
    print_head("auto (s)", "fit_dipoles (s)", "mne.fit_dipole, one sample (s)")
    print_row(*np.median(seconds, axis=0))


def add_dipole(evoked, sphere, size, side, rng):
    """Add a random dipole's field, of a given size after time 0; give its position."""
    ray, ori = (x / np.linalg.norm(x) for x in rng.standard_normal((2, 3)))
    ray[0], ray[2] = side * abs(ray[0]), abs(ray[2])
    truth = sphere["r0"] + ray * rng.uniform(0.45, 0.8) * sphere.radius
    dipole = mne.Dipole([0], truth[None], [1], ori[None], [1])
    gain = mne.make_forward_dipole(dipole, sphere, evoked.info)[0]["sol"]["data"]
    # So slow a peak passes a filter at 30 Hz unchanged.
    course = np.exp(-0.5 * ((evoked.times - rng.uniform(0.1, 0.2)) / 0.02) ** 2)
    signal = (gain - gain.mean()) * course
    evoked.data += size / signal[:, evoked.times >= 0].std() * signal
    return truth


def coverage():
    """Add known dipoles to averages of real EEG trials with random signs."""
    results = {}
    for name, trials, cases in (
        ("above 0.5 Hz", visual_trials(-0.5, 0.3, 0.5), [(1, 0.5), (1, 1.5), (2, 1)]),
        ("1 to 30 Hz", visual_trials(-0.2, 0.3, 1, 30), [(1, 1)]),
    ):
        sphere = mne.make_sphere_model("auto", "auto", trials.info)
        for seed in range(50):
            rng = np.random.default_rng(seed)
            epochs = trials[np.sort(rng.permutation(len(trials))[:60])]
            signs = rng.permutation([-1, 1] * 30)[:, None, None]
            epochs.apply_function(partial(np.multiply, signs), channel_wise=False)
            cov = md.compute_structured_covariance(epochs, tmax=0)
            for count, snr in cases:
                evoked = epochs.average()
                size = snr * evoked.data[:, evoked.times >= 0].std()
                sides = rng.permutation([-1, 1])[:count]
                truths = [add_dipole(evoked, sphere, size, x, rng) for x in sides]
                found = md.fit_dipoles(evoked, cov, sphere, n_dipoles=count, tmin=0)[0]
                distances = cdist([dipole.pos[0] for dipole in found], truths)
                results.setdefault(f"{name}, {count} at SNR {snr}", []).extend(
                    judge(found[i], truths[j], sphere)
                    for i, j in zip(*linear_sum_assignment(distances), strict=True)
                )
    print_errors("EEG and dipoles", results)


def speed():
    """Time 306 channels, 200 samples and 200 trials beside MNE."""
    info = md.simulation.make_info()
    epochs = md.simulation.simulate_evoked(
        md.simulation.make_forward(info),
        info,
        n_trials=200,
        tmin=-0.5,
        tmax=0.495,
        rng=0,
    ).epochs
    shrunk = timed(partial(mne.compute_covariance, epochs, method="shrunk"))
    print_head("model", "time (s)", "MNE's shrunk (s)", "ratio", "memory (GB)")
    for model in ("spatial", "kronecker", "orthogonal", "independent", "auto"):
        fit = partial(md.compute_structured_covariance, epochs, model=model)
        seconds = timed(fit)
        memory = peak_memory(fit) if model == "auto" else ""
        print_row(model, seconds, shrunk, seconds / shrunk, memory)


if __name__ == "__main__":
    run_parts(held_out, dipoles, coverage, speed)
