"""Fits and scores from sums of products, against plain loops and dense algebra."""

import numpy as np
import pytest
from covariance.noise import make_epochs
from helpers import assert_close

from mne_dynamics._ar.burg import burg
from mne_dynamics._ar.lags import LagProducts
from mne_dynamics._ar.temporal import Temporal
from mne_dynamics._noise.decorrelation import joint_diagonalizer
from mne_dynamics.covariance import _cross_validation
from mne_dynamics.covariance._groups import (
    Candidate,
    Components,
    NoiseTrials,
    max_order,
)


def make_noise(n_trials, n_times, centered=False, seed=0):
    x = 1e6 * make_epochs(n_trials, n_times, seed=seed).get_data().swapaxes(0, 1)
    return NoiseTrials(
        x - centered * x.mean(axis=2, keepdims=True), np.eye(6), centered
    )


@pytest.mark.parametrize("n_times", [4, 11, 70])
def test_burg_against_the_lattice(n_times):
    x = make_noise(5, n_times).x
    # So many series would support every order.
    found = burg(
        LagProducts.of_series(x, max_order(x.shape[2])), np.full(6, 1e12), floor=0
    ).reflections
    for trials, reflections in zip(x, found, strict=True):
        forward, backward, expected = trials, trials, []
        for _ in range(max_order(n_times)):
            f, b = forward[:, 1:], backward[:, :-1]
            expected.append(k := -2 * np.sum(f * b) / np.sum(f**2 + b**2))
            forward, backward = f + k * b, b + k * f
        assert_close(reflections[1:], expected)


def test_error_forms_against_filtering():
    x, taps = make_noise(5, 70).x, np.random.default_rng(0).standard_normal(36)
    windows = np.lib.stride_tricks.sliding_window_view(x, len(taps), axis=2)
    errors = windows @ np.column_stack([taps, taps[::-1]])
    found = LagProducts.of_series(x, max_order(x.shape[2])).error_forms() @ taps @ taps
    assert_close(found, np.mean(errors**2, axis=(1, 2, 3)))


def test_burg_inverts_an_autocovariance():
    truth = Temporal(np.array([-0.9, 0.5, 0.2]))
    products = LagProducts.expected(truth.autocovariance(20)[None], 1000)
    (found,) = burg(products, np.ones(1), floor=0).models()
    assert_close(found.reflections, truth.reflections)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("n_times", [4, 9, 80])
@pytest.mark.parametrize("temporal", ["stationary", "full"])
def test_scores_are_those_of_the_fitted_models(centered, n_times, temporal):
    train, held = (
        make_noise(200, n_times, centered),
        make_noise(7, n_times, centered, 1),
    )
    candidates = [
        Candidate("independent", temporal, weight, grouping, count)
        for weight in (0.01, 0.5)
        for grouping, count in [("strongest", 0), ("strongest", 6), ("clusters", 2)]
    ]
    components = Components(train, "independent")
    expected = [
        components.model(each).log_likelihood(held.x.swapaxes(0, 1), centered)
        for each in candidates
    ]
    assert_close(list(components.scores(candidates, held)), expected, 1e-9)


def test_part_of_ample_data_ranks_as_all_of_it(monkeypatch):
    noise = make_noise(600, 20)
    candidates = _cross_validation.list_candidates(
        noise.x.shape, "auto", "stationary", None, "auto", None
    )
    whole = _cross_validation.score_candidates(noise, candidates, None)
    monkeypatch.setattr(_cross_validation, "_ENOUGH_VALUES", 3000)
    part = _cross_validation.score_candidates(noise, candidates, None)
    assert not np.allclose(part, whole)
    assert whole[part.argmax()] > whole.max() - 0.002


@pytest.mark.parametrize("tol", [1e-9, 2e-4])
def test_joint_diagonalizer(tol):
    rng = np.random.default_rng(0)
    mixing, power = rng.standard_normal((8, 8)), np.exp(rng.standard_normal((10, 1, 8)))
    matrices = mixing * power @ mixing.T
    start = np.linalg.inv(np.linalg.cholesky(matrices.mean(axis=0)))
    found = (joint_diagonalizer(matrices, np.full(10, 0.1), start, tol) @ mixing) ** 2
    assert np.all(found.max(axis=1) > 0.999 * found.sum(axis=1))
