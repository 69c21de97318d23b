"""Time, memory and the error of the reduction.

Usage: python benchmarks/kalman_speed.py [cortex|iteration|reduction]
"""

from functools import partial

import mne
import numpy as np
from _common import (
    peak_memory,
    print_head,
    print_row,
    read_auditory,
    real_forward,
    real_info,
    run_parts,
    timed,
)
from mne.minimum_norm import apply_inverse, make_inverse_operator
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import mne_dynamics as md


def cortex():
    """Time the whole job on a real average at oct-6."""
    evokeds, cov = read_auditory()
    evoked, forward = evokeds[1].copy().pick("meg"), real_forward("oct6")

    def eloreta():
        operator = make_inverse_operator(evoked.info, forward, cov)
        apply_inverse(evoked, operator, 1 / 9, "eLORETA")

    theirs = timed(eloreta, 2)
    print_head("From an Evoked", "time (s)", "eLORETA (s)", "ratio", "memory (GB)")
    inverse = md.KalmanEMInverse(forward, cov)
    for name, ours in {
        "apply_kalman_em": partial(md.apply_kalman_em, evoked, forward, cov),
        "fit and get_response": lambda: inverse.fit(evoked).get_response(),
    }.items():
        seconds = timed(ours, 2)
        print_row(name, seconds, theirs, seconds / theirs, peak_memory(ours))
    # Real epochs of this array are not at hand.
    info = real_info("meg", evoked.info["sfreq"])
    options = dict(tmax=0.5, lowpass=40, rng=0)
    epochs = md.simulation.simulate_evoked(forward, info, **options).epochs
    inverse = md.KalmanEMInverse(forward, mne.compute_covariance(epochs, tmax=0))
    seconds = timed(lambda: inverse.fit(epochs).get_response())
    memory = peak_memory(partial(inverse.fit, epochs))
    print_row("the same from 40 epochs", seconds, theirs, seconds / theirs, memory)


def some_sources(forward, count):
    """Keep sources of the left hemisphere, coarse grids first."""
    vertices = [np.arange(count), np.arange(0)]
    stc = mne.SourceEstimate(np.ones((count, 1)), vertices, 0, 1)
    return mne.forward.restrict_forward_to_stc(forward, stc)


def iteration():
    """Time one iteration at the paper's size, beside one textbook pass."""
    info = md.simulation.make_info(eeg="biosemi128")
    info = mne.pick_info(info, [*range(306), *np.linspace(306, 433, 68).astype(int)])
    full = md.simulation.make_forward(info, grade=3)
    sim = md.simulation.simulate_evoked(full, info, tmax=1.795, interval=2.2, rng=0)
    evoked, cov = sim.epochs.average(), mne.make_ad_hoc_cov(info)
    forward = mne.convert_forward_solution(some_sources(full, 587), True, True)
    options = dict(dynamics="coupled", tol=0)
    fits = [md.KalmanEMInverse(forward, cov, max_iter=n, **options) for n in (2, 12)]
    short, long = (timed(partial(fit.fit, evoked), 2) for fit in fits)
    ours = (long - short) / (fits[1].n_iter_ - fits[0].n_iter_)

    std = np.sqrt(cov.data)[:, None]
    peer = KalmanSmoother(374, 587)
    peer.bind(np.asfortranarray(evoked.data / std))
    peer["design"], peer["obs_cov"] = 1e-9 * forward["sol"]["data"] / std, np.eye(374)
    peer["transition"] = fits[1].transition_.toarray()
    peer["selection"] = peer["state_cov"] = np.eye(587)
    peer.initialize_known(np.zeros(587), np.eye(587))
    # Just what EM needs, and no copies of it: the rest would not fit in memory.
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    peer.smoother_state_autocov = True
    theirs = timed(partial(peer.smooth, update_filter=False, update_smoother=False))
    print_head("one EM iteration (s)", "statsmodels pass (s)", "ratio")
    print_row(ours, theirs, theirs / ours)


def reduction():
    """Compare with the unreduced smoother, for the same learned parameters."""
    info, forward = real_info("meg", 200), real_forward("ico3")
    sim = md.simulation.simulate_evoked(real_forward("ico4"), info, rng=0)
    evoked, cov = sim.epochs.average(), mne.compute_covariance(sim.epochs, tmax=0)
    learned = md.KalmanEMInverse(forward, cov, loose=0, dynamics="coupled").fit(evoked)
    held = dict(alpha=learned.alpha_, process_noise=learned.process_noise_)
    print_head("reduction_tol", "with background", "its std")
    exact = None
    for tol in (0, 0.01, 0.003):
        inverse = md.KalmanEMInverse(forward, cov, loose=0, reduction_tol=tol, **held)
        inverse.fit(evoked)
        found = [inverse.apply(evoked, background=True).data]
        found.append(
            inverse.apply(evoked, background=True, output="std", tmax=-0.19).data
        )
        exact = exact or found
        pairs = zip(found, exact, strict=True)
        print_row(tol, *(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs))


if __name__ == "__main__":
    run_parts(cortex, iteration, reduction)
