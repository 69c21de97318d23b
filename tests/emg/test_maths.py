"""The fast kernels against plain versions."""

from itertools import product

import numpy as np
from helpers import assert_close
from scipy.stats import norm

from mne_dynamics.emg._bursts.onsets import sums_ahead
from mne_dynamics.emg._cleaning.line_noise import smooth
from mne_dynamics.emg._detectors.markov import steady_posteriors, with_transients
from mne_dynamics.emg._detectors.mixture import em_step, moving_components


def test_posteriors_against_all_paths():
    rng = np.random.default_rng(0)
    moves, densities = rng.dirichlet([1, 1], 2).T, rng.exponential(size=(5, 2, 3))
    chain = with_transients(moves, np.array([0.1, 0.2]))
    assert_close(chain.sum(axis=0), np.ones(6))
    # A transient of two frames counts down, and ends at the level that it left.
    assert_close(np.linalg.matrix_power(chain, 2)[:2, 4:], np.eye(2))
    paths = np.array(list(product(range(6), repeat=6)))
    prior = chain[paths[:, 1:], paths[:, :-1]].prod(axis=1)
    every = np.concatenate([densities, np.ones((5, 4, 3))], axis=1)
    weights = prior[:, None] * every[np.arange(5), paths[:, 1:]].prod(axis=1)
    visits = paths[:, 1:, None] == np.arange(2)
    expected = np.einsum("pts,pl->tsl", visits, weights / weights.sum(axis=0))
    assert_close(steady_posteriors(densities, chain), expected)


def test_sums_ahead_against_a_loop():
    rng = np.random.default_rng(0)
    x, weights = rng.random((3, 9)), rng.random((2, 4))
    held = np.pad(weights, [(0, 0), (0, 5)], "edge")
    expected = [held[:, : 9 - k] @ x[:, k:].T for k in range(9)]
    assert_close(sums_ahead(x, weights), np.stack(expected, axis=-1))


def test_mixture_against_plain_em():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1300)
    mixture = np.array([[0.2, 0.3, 0.5], [-1, 0, 1], [1, 2, 0.5]])
    shares = mixture[0] * norm.pdf(x[:30, None], mixture[1], np.sqrt(mixture[2]))
    shares = 0.97 * shares / shares.sum(axis=1, keepdims=True) + 0.01
    means = x[:30] @ shares / shares.sum(axis=0)
    variances = np.sum(shares * (x[:30, None] - means) ** 2, axis=0) / shares.sum(
        axis=0
    )
    found = em_step(x[:30, None], mixture[..., None])[..., 0]
    assert_close(found, [shares.mean(axis=0), means, variances])
    windows = np.lib.stride_tricks.sliding_window_view(x, 30)
    assert_close(moving_components(x, 30).sum(axis=0)[29:], windows.var(axis=1))
    # Two clusters are the dynamic component's.
    dynamic, diffusive = moving_components(x + 10 * (np.arange(1300) % 2), 30)
    assert np.median(dynamic) > 5 * np.median(diffusive)


def test_smoothing_against_a_dense_solution():
    rng = np.random.default_rng(0)
    values, weights = rng.standard_normal((9, 2)) @ [1, 1j], rng.random(9)
    bends = np.diff(np.eye(9), 2, axis=0)
    expected = np.linalg.solve(np.diag(weights) + 3 * bends.T @ bends, weights * values)
    assert_close(smooth(values, weights, 3), expected)
