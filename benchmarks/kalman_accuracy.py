"""Localisation in simulations, beside MNE's methods.

Usage: python benchmarks/kalman_accuracy.py [part ...]

The parts are linear, regions, noise, quickstart, mirror, sparse and structured.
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
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import mne_dynamics as md

SEEDS = range(32, 44)
CELL = "{:.1f} / {:.0f} / {:.0f}"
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
    "Mirrored, one course": dict(mirrored=True, correlated=True),
    "Three with one course": dict(n_patches=3, correlated=True),
    "EEG, wrong skull and electrodes": dict(picks="eeg", rhythms=0.7, misplaced=True),
}


def simulate(seed, picks="meg", misplaced=False, **options):
    """Simulate trials; every third seed has correlated patches."""
    options.setdefault("correlated", seed % 3 == 0 and "latencies" not in options)
    simulation = md.simulation.simulate_evoked(
        real_forward("ico4", picks, seed % 4 if misplaced else None),
        real_info(picks, 200),
        sensor_cov=empty_room() if picks == "meg" else None,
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
    table = []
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
        table.append(1e3 * np.mean(list(scores.values()), axis=1))
        print_row(name, *(CELL.format(*mean) for mean in table[-1]))
    print_row("Mean", *(CELL.format(*mean) for mean in np.mean(table, axis=0)))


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


def regions():
    """Count the sources that are found, and those whose 95% region reaches them.

    Each patch goes with the largest entry that is nearer to it than to another, and
    within 4 cm. A region reaches it if a point is within the grid's spacing.
    """
    print_head("Case", "found (%)", "reached (%)", "median points", "further entries")
    for name, options in CASES.items():
        reached, sizes, n_patches, n_entries = [], [], 0, 0
        for seed in SEEDS:
            sim, evoked, cov, forward = simulate(seed, **options)
            inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(evoked)
            dipoles, found = inverse.find_sources()
            n_patches += len(sim.centers)
            if dipoles is None:
                continue
            points, away = forward["source_rr"], cdist(dipoles.pos, sim.centers)
            spacing = np.median(KDTree(points).query(points, 5)[0][:, 1:])
            owners = np.where(away.min(axis=1) < 0.04, away.argmin(axis=1), -1)
            n_entries += len(owners)
            for patch in np.unique(owners[owners >= 0]):
                inside = found.data[:, np.argmax(owners == patch)] > 0
                nearest = cdist(points[inside], sim.centers[[patch]]).min()
                reached.append(nearest <= spacing)
                sizes.append(inside.sum())
        shares = 100 * len(reached) / n_patches, 100 * np.mean(reached)
        print_row(
            name, *shares, np.median(sizes), (n_entries - len(sizes)) / len(SEEDS)
        )


def noise():
    """Count the fits to noise alone that name a source."""
    print_head("Noise alone", "fits with a source (%)")
    for name, options in {"MEG": {}, "EEG": CASES["EEG"]}.items():
        named = []
        for seed in SEEDS:
            _, evoked, cov, forward = simulate(seed, snr=0, **options)
            inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(evoked)
            named.append(inverse.find_sources()[0] is not None)
        print_row(name, 100 * np.mean(named))


def quickstart():
    """Measure the errors in the scene of the quick start, in mm."""
    info, errors = md.simulation.make_info(), []
    fine, forward = (md.simulation.make_forward(info, grade=n) for n in (4, 3))
    centers = [[-0.05, 0.02, 0.07], [0.04, -0.04, 0.08]]
    for seed in SEEDS:
        sim = md.simulation.simulate_evoked(fine, info, centers=centers, rng=seed)
        evoked, cov = sim.epochs.average(), mne.compute_covariance(sim.epochs, tmax=0)
        inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(evoked)
        dspm = apply_inverse(evoked, make_inverse_operator(evoked.info, forward, cov))
        row = [
            md.simulation.score_localization(stc, forward, sim)["peak_error"]
            for stc in (inverse.get_response(), dspm)
        ]
        for points in (inverse.find_sources()[0].pos, forward["source_rr"]):
            row.append(cdist(sim.centers, points).min(axis=1).mean())
        errors.append(row)
    print_head("the map", "dSPM", "find_sources", "nearest grid point")
    print_row(*1e3 * np.mean(errors, axis=0))


def mirror():
    """Measure the largest current on the other side from one lateral patch."""
    print_head("One patch", "other side over the peak: median", "largest")
    for name, options in {"MEG": {}, "EEG": CASES["EEG"]}.items():
        shares = []
        for seed in SEEDS:
            sim, evoked, cov, forward = simulate(
                seed, n_patches=1, mirrored=True, **options
            )
            sizes = md.apply_kalman_em(evoked, forward, cov).data.max(axis=1)
            across = forward["source_rr"][:, 0] * np.sign(sim.centers[0, 0]) < -0.015
            shares.append(sizes[across].max() / sizes.max())
        print_row(name, np.median(shares), max(shares))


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
    run_parts(linear, regions, noise, quickstart, mirror, sparse, structured)
