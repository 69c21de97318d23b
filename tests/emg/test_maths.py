"""The fast kernels against plain versions."""

from itertools import product

import numpy as np
from helpers import assert_close
from scipy.stats import norm

from mne_dynamics.emg._cleaning.hum import smooth
from mne_dynamics.emg._detectors.likelihood import best_path
from mne_dynamics.emg._detectors.mixture import em_step, moving_components


def test_best_path_against_all_paths():
    rng = np.random.default_rng(0)
    paths = np.array(list(product([0, 1], repeat=10)))
    costs = 2 * abs(np.diff(paths)).sum(axis=1) + paths[:, 0] + paths[:, -1]
    for evidence in 2 * rng.standard_normal((30, 10)):
        best = paths[np.argmax(paths @ evidence - costs)]
        np.testing.assert_array_equal(best_path(evidence, 2), best)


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


def test_best_path_against_viterbi():
    evidence = np.random.default_rng(0).standard_normal(3001)
    scores, steps, costs = np.array([0, -2.0]), [], 4 * (1 - np.eye(2))
    for gain in evidence:
        steps.append((scores - costs).argmax(axis=1))
        scores = (scores - costs).max(axis=1) + [0, gain]
    path = [np.argmax(scores - [0, 2])]
    for step in steps[:0:-1]:
        path.append(step[path[-1]])
    np.testing.assert_array_equal(best_path(evidence, 4), path[::-1])


def test_smoothing_against_a_dense_solution():
    rng = np.random.default_rng(0)
    values, weights = rng.standard_normal((9, 2)) @ [1, 1j], rng.random(9)
    bends = np.diff(np.eye(9), 2, axis=0)
    expected = np.linalg.solve(np.diag(weights) + 3 * bends.T @ bends, weights * values)
    assert_close(smooth(values, weights, 3), expected)
