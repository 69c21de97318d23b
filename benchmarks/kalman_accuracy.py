"""Localisation beside MNE's methods, what each part earns, and the uncertainty.

Usage: python benchmarks/kalman_accuracy.py [number of a table, from 0]
"""

import sys
from functools import partial

import mne
import numpy as np
from _common import DATA, print_head, print_row, real_forward, real_info
from mne.beamformer import apply_lcmv, make_lcmv
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.stats import norm

import mne_dynamics as md

SEEDS = range(20)
EMPTY_ROOM = mne.read_cov(DATA / "meg_auditory/empty_room-cov.fif")
CELLS = {
    "SNR 1": dict(snr=1),
    "SNR 0.35": dict(snr=0.35),
    "SNR 0.35, 600 Hz low-passed at 40 Hz": dict(snr=0.35, sfreq=600, lowpass=40),
    "SNR 1, EEG": dict(snr=1, picks="eeg"),
    "SNR 0.35, EEG": dict(snr=0.35, picks="eeg"),
    "SNR 0.5, 1 to 3 patches of 0 to 20 mm": dict(snr=0.5, varied=True),
}
PARTS = {
    "no spatial coupling": dict(length_scales=()),
    "no dynamics": dict(alpha=0),
    "no input term": dict(input_effect=None),
    "input by maximum likelihood": dict(input_effect="ml", max_iter=12),
}


def simulate(seed, picks="meg", sfreq=200, spacing="ico4", varied=False, **options):
    """Simulate trials; every third seed has correlated patches."""
    if varied:
        options |= dict(n_patches=1 + seed // 2 % 3, radius=0.005 * (seed % 5))
    simulation = md.simulation.simulate_evoked(
        real_forward(spacing, picks),
        real_info(picks, sfreq),
        sensor_cov=EMPTY_ROOM if picks == "meg" else None,
        correlated=seed % 3 == 0,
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


def peers(epochs, evoked, cov, forward):
    """Run MNE's methods as its tutorials set them up."""
    operator = make_inverse_operator(evoked.info, forward, cov)
    for method in ("MNE", "dSPM", "sLORETA", "eLORETA"):
        yield method, apply_inverse(evoked, operator, 1 / 9, method)
    data_cov = mne.compute_covariance(epochs, tmin=0.03, tmax=0.3)
    filters = make_lcmv(evoked.info, forward, data_cov, 0.05, cov, pick_ori="max-power")
    yield "LCMV", apply_lcmv(evoked, filters)
    yield "gamma_map", sparse_bayes(evoked, forward, cov, 2 / evoked.nave)
    dspm = apply_inverse(evoked, operator, 1 / 9, "dSPM")
    yield "mixed_norm", mixed_norm(evoked, forward, cov, 30, weights=dspm, debias=False)


def compare(name, options):
    """Print the mean scores of all methods in one cell."""
    scores = {}
    for seed in SEEDS:
        simulation, evoked, cov, forward = simulate(seed, **options)
        stcs = {"KalmanEMInverse": md.apply_kalman_em(evoked, forward, cov)}
        for part, settings in PARTS.items() if name == "SNR 0.35" else ():
            inverse = md.KalmanEMInverse(forward, cov, **settings).fit(evoked)
            stcs[part] = inverse.get_response()
        stcs.update(peers(simulation.epochs, evoked, cov, forward))
        for method, stc in stcs.items():
            score = md.simulation.score_localization(stc, forward, simulation)
            scores.setdefault(method, []).append(list(score.values()))
    print_head(name, "peak error (mm)", "dispersion (mm)", "ROC area", "correlation")
    for method, rows in scores.items():
        rows = np.array(rows) * [1e3, 1e3, 1, 1]
        error = f"{rows[:, 0].mean():.1f} ± {rows[:, 0].std() / len(rows) ** 0.5:.1f}"
        print_row(method, error, *rows.mean(axis=0)[1:])


def uncertainty():
    """Print the confidence in noise, and the coverage of truth on the grid."""
    print_head("SNR", "largest z: median", "range", "covered: active", "silent")
    for snr in (0, 0.35):
        largest, active, silent = [], [], []
        for seed in SEEDS:
            simulation, evoked, cov, forward = simulate(seed, spacing="ico3", snr=snr)
            inverse = md.KalmanEMInverse(forward, cov).fit(evoked)
            largest.append(inverse.get_response(output="zscore").data.max())
            mean, std = (
                inverse.get_response(pick_ori="normal", output=output).crop(0).data
                for output in ("current", "std")
            )
            truth = simulation.stc.copy().crop(0).data
            covered = abs(mean - truth) <= norm.ppf(0.975) * std
            active += list(covered[abs(truth) > abs(truth).max(1, keepdims=True) / 2])
            silent.append(covered[~truth.any(axis=1)].mean())
        span = f"{min(largest):.1f} to {max(largest):.1f}"
        hit = np.mean(active) if active else "none"
        print_row(snr, np.median(largest), span, hit, np.mean(silent))


if __name__ == "__main__":
    tables = [uncertainty, *(partial(compare, *cell) for cell in CELLS.items())]
    for number in sys.argv[1:] or range(len(tables)):
        tables[int(number)]()
