"""Localisation in simulations, beside MNE's methods.

Usage: python benchmarks/kalman_accuracy.py [linear|sparse|structured]
"""

import mne
import numpy as np
from _common import (
    empty_room,
    print_head,
    print_row,
    real_forward,
    real_info,
    run_parts,
)
from mne.beamformer import apply_lcmv, make_lcmv
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_dynamics as md

SEEDS = range(32, 44)
CASES = {
    "Two patches, SNR 0.35": dict(snr=0.35),
    "Brief and early beside late": dict(
        latencies=(0.03, 0.25), widths=(0.005, 0.05), strengths=(0.3, 1)
    ),
    "Faint beside strong": dict(snr=0.7, strengths=(1, 0.3), rhythms=0.7),
    "Six sources": dict(n_patches=6, strengths=np.geomspace(1, 0.4, 6)),
    "Misplaced head": dict(snr=1.5, misplaced=True),
    "Wide, jittered, drifting": dict(
        snr=0.6, radius=0.02, jitter=0.01, rhythms=1, drift=2
    ),
    "EEG": dict(picks="eeg", rhythms=0.7, drift=1),
}


def simulate(seed, picks="meg", misplaced=False, **options):
    """Simulate trials; every third seed has correlated patches."""
    simulation = md.simulation.simulate_evoked(
        real_forward("ico4", picks, seed % 4 if misplaced else None),
        real_info(picks, 200),
        sensor_cov=empty_room() if picks == "meg" else None,
        correlated=seed % 3 == 0 and "latencies" not in options,
        interval=0.8,
        rng=seed,
        **options,
    )
    cov = mne.compute_covariance(simulation.epochs, tmax=0)
    return simulation, simulation.epochs.average(), cov, real_forward("ico3", picks)


def sparse_bayes(evoked, forward, cov, alpha):
    """Run gamma_map, lowering alpha, its noise variance, until a source stays."""
    try:
        return gamma_map(evoked, forward, cov, alpha, maxit=100, tol=1e-3)
    except Exception as error:
        if "No active dipoles" not in str(error):
            raise
        return sparse_bayes(evoked, forward, cov, alpha / 2)


def compare(methods, cases):
    """Print the mean peak error, worst error and dispersion of some methods, in mm."""
    for index, name in enumerate(cases):
        scores = {}
        for seed in SEEDS:
            sim, evoked, cov, forward = simulate(seed, **CASES[name])
            for method, stc in methods(sim.epochs, evoked, cov, forward):
                score = md.simulation.score_localization(stc, forward, sim)
                row = [
                    score[key] for key in ("peak_error", "worst_error", "dispersion")
                ]
                scores.setdefault(method, []).append(row)
        if not index:
            print_head("peak / worst / dispersion", *scores)
        means = (1e3 * np.mean(rows, axis=0) for rows in scores.values())
        print_row(name, *("{:.1f} / {:.0f} / {:.0f}".format(*mean) for mean in means))


def linear():
    """Compare with MNE's linear methods, as its tutorials set them up."""

    def methods(epochs, evoked, cov, forward):
        # The response does not depend on the tolerance of the background.
        yield (
            "from Epochs",
            md.KalmanEMInverse(forward, cov, tol=1).fit(epochs).get_response(),
        )
        yield "from an Evoked", md.apply_kalman_em(evoked, forward, cov)
        operator = make_inverse_operator(evoked.info, forward, cov)
        for method in ("dSPM", "sLORETA", "eLORETA"):
            yield method, apply_inverse(evoked, operator, 1 / 9, method)
        data_cov = mne.compute_covariance(epochs, tmin=0.02, tmax=0.3)
        filters = make_lcmv(
            evoked.info, forward, data_cov, 0.05, cov, pick_ori="max-power"
        )
        yield "LCMV", apply_lcmv(evoked, filters)

    compare(methods, CASES)


def sparse():
    """Run MNE's sparse methods on the same data."""

    def methods(epochs, evoked, cov, forward):
        yield "gamma_map", sparse_bayes(evoked, forward, cov, 2 / evoked.nave)
        dspm = apply_inverse(evoked, make_inverse_operator(evoked.info, forward, cov))
        yield (
            "mixed_norm",
            mixed_norm(evoked, forward, cov, 30, weights=dspm, debias=False),
        )

    compare(methods, ["Two patches, SNR 0.35", "Misplaced head"])


def structured():
    """Give an Evoked a structured covariance, on the same data."""

    def methods(epochs, evoked, cov, forward):
        cov = md.compute_structured_covariance(epochs, tmax=0)
        yield "structured", md.apply_kalman_em(evoked, forward, cov)

    compare(methods, ["Two patches, SNR 0.35", "Faint beside strong", "EEG"])


if __name__ == "__main__":
    run_parts(linear, sparse, structured)
