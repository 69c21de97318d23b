"""Held-out fit, localisation and speed of the structured covariance.

Usage: python benchmarks/covariance.py [held_out] [dipoles] [kalman] [speed]
"""

import sys
from functools import partial

import mne
import numpy as np
from _common import (
    DATA,
    peak_memory,
    print_head,
    print_row,
    real_forward,
    real_info,
    timed,
)

import mne_dynamics as md

EMPTY_ROOM = mne.read_cov(DATA / "meg_auditory/empty_room-cov.fif")
SEEDS = range(20)


def held_out():
    """Score the second half of real EEG, in nats a value over the spatial model."""
    raw = mne.io.read_raw(DATA / "eeg_visual/test_raw.set", preload=True).filter(
        1, None
    )
    epochs = mne.make_fixed_length_epochs(raw, 0.5, preload=True)
    half = len(epochs) // 2
    models = ("diagonal", "kronecker", "orthogonal", "independent", "auto")
    print_head("trials", *models, "choice")
    for count in (20, 40, 80, half):
        fit = partial(md.compute_structured_covariance, epochs[half - count : half])
        covs = [fit(model=model) for model in ("spatial", *models)]
        scores = np.array([cov.score(epochs[half:]) for cov in covs]) / (32 * 64)
        print_row(count, *(scores[1:] - scores[0]), list(covs[-1].settings_.values()))


def dipoles():
    """Localise one dipole at an SNR of 0.2, with the noise learned on the baseline."""
    info = md.simulation.make_info()
    forward, sphere = md.simulation.make_forward(info), md.simulation.make_sphere()
    eight = dict(model="orthogonal", shrinkage=0.01)
    models = {
        "spatial": dict(model="spatial"),
        "one pair": dict(model="kronecker"),
        "8 strongest": dict(n_components=7, **eight),
        "8 clusters": dict(n_components=8, grouping="clusters", **eight),
        "auto": dict(),
    }
    errors, covered = {}, []
    for seed in SEEDS:
        sim = md.simulation.simulate_evoked(
            forward, info, n_patches=1, radius=0, snr=0.2, tmin=-0.5, rng=seed
        )
        evoked = sim.epochs.average()
        peak = evoked.times[sim.time_courses[0].argmax()]
        plain = mne.compute_covariance(sim.epochs, tmax=0)
        found = {
            "mne.fit_dipole": mne.fit_dipole(
                evoked.copy().crop(peak, peak), plain, sphere
            )[0]
        }
        for name, options in models.items():
            cov = md.compute_structured_covariance(sim.epochs, tmax=0, **options)
            found[name] = md.fit_dipoles(evoked, cov, sphere, tmin=0, tmax=0.3)[0][0]
        for name, dipole in found.items():
            errors.setdefault(name, []).append(
                np.linalg.norm(dipole.pos[0] - sim.centers)
            )
        limits = [found["auto"].conf[key][0] for key in ("depth", "long", "trans")]
        covered.append(errors["auto"][-1] <= np.linalg.norm(limits))
    print_head("noise model", "mean error (mm)", "median")
    for name, values in errors.items():
        print_row(name, 1e3 * np.mean(values), 1e3 * np.median(values))
    print(f"Within the norm of the confidence limits: {np.mean(covered):.0%}")


def kalman():
    """Give KalmanEMInverse the temporal part, for two patches at an SNR of 0.25."""
    forward, scores = real_forward("ico3"), {}
    for seed in SEEDS:
        sim = md.simulation.simulate_evoked(
            real_forward("ico4"),
            real_info("meg", 200),
            snr=0.25,
            sensor_cov=EMPTY_ROOM,
            rng=seed,
        )
        cov = md.compute_structured_covariance(sim.epochs, tmax=0, model="orthogonal")
        for name, each in (("plain", cov.to_covariance()), ("structured", cov)):
            stc = md.apply_kalman_em(sim.epochs.average(), forward, each)
            score = md.simulation.score_localization(stc, forward, sim)
            scores.setdefault(name, []).append(list(score.values()))
    print_head(
        "covariance", "peak error (mm)", "dispersion (mm)", "ROC area", "correlation"
    )
    for name, rows in scores.items():
        print_row(name, *(np.mean(rows, axis=0) * [1e3, 1e3, 1, 1]))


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
    # MNE's "auto" tries these three, and factor analysis too, which takes far longer.
    methods = dict(shrunk="shrunk", auto=["shrunk", "diagonal_fixed", "empirical"])
    peers = {
        name: timed(partial(mne.compute_covariance, epochs, method=method))
        for name, method in methods.items()
    }
    print_head("model", "time (s)", "MNE (s)", "ratio", "memory (GB)")
    for model in ("spatial", "kronecker", "orthogonal", "independent", "auto"):
        fit = partial(md.compute_structured_covariance, epochs, model=model)
        seconds, peer = timed(fit), peers["auto" if model == "auto" else "shrunk"]
        memory = peak_memory(fit) if model == "auto" else ""
        print_row(model, seconds, peer, seconds / peer, memory)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("held_out", "dipoles", "kalman", "speed"):
        globals()[part]()
