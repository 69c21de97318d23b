"""An autoregression under white sensor noise."""

import numpy as np
import pytest
from helpers import assert_close, relative_error

import mne_dynamics as md
from mne_dynamics._ar.autoregression import Process
from mne_dynamics._ar.sensor_noise import NoisyFit, Whittle
from mne_dynamics.simulation import simulate_chain

COEF = simulate_chain(1)[1]


def noisy(duration, seed, n=4):
    x = simulate_chain(duration, rng=seed)[0].get_data()[:n]
    noise = 0.25 * x.var(axis=1)
    white = np.random.default_rng(seed + 100).standard_normal(x.shape)
    return x + np.sqrt(noise)[:, None] * white, noise


def test_derivatives_against_differences():
    process = Process(COEF[:, :2, :2], np.array([[1, 0.3], [0.3, 2]]), np.zeros(2))
    whittle = Whittle(Process(0.9 * process.coefs, np.eye(2), np.zeros(2)), 1000)
    fit = NoisyFit(process, np.array([0.5, 0.2]), 0)
    gradient, fisher = whittle._derivatives(fit)

    def spectrum(each):
        return each.process.spectrum(whittle.freqs) + np.diag(each.noise)

    pairs = [
        (whittle._moved(fit, h), whittle._moved(fit, -h)) for h in 1e-6 * np.eye(13)
    ]
    assert_close(gradient, [(a.misfit - b.misfit) / 2e-6 for a, b in pairs])
    changes = [
        np.linalg.solve(spectrum(fit), spectrum(a) - spectrum(b)) / 2e-6
        for a, b in pairs
    ]
    expected = np.einsum("afij,bfji->ab", changes, changes).real / len(whittle.freqs)
    assert_close(fisher, expected)


def test_recovers_signals_and_noise():
    x, noise = noisy(600, 0)
    model = md.MVAR(sensor_noise=True, max_order=4).fit(x, sfreq=100)
    assert model.order_ == 2 and relative_error(model.coef_, COEF) < 0.05
    assert relative_error(md.MVAR(2).fit(x, sfreq=100).coef_, COEF) > 0.3
    np.testing.assert_allclose(model.sensor_noise_, noise, rtol=0.1)
    assert model.test_whiteness(x)[1] > 0.01
    best = md.MVAR(20).fit(x, sfreq=100).residual_cov_
    errors = model.get_residual(x).get_data(reject_by_annotation="omit")
    assert_close(np.cov(errors), best, 0.01)
    drawn = model.simulate(300, rng=0).get_data()
    np.testing.assert_allclose(drawn.var(axis=1), x.var(axis=1), rtol=0.1)
    units = np.array([1e-7, 1, 1e3, 1])
    other = md.MVAR(2, sensor_noise=True).fit((x * units[:, None])[::-1], sfreq=100)
    assert_close(other.sensor_noise_[::-1] / units**2, model.sensor_noise_, 0.01)


def test_without_noise_it_is_least_squares():
    raw = simulate_chain(100, rng=0)[0]
    model = md.MVAR(2, sensor_noise=True).fit(raw)
    assert not model.sensor_noise_.any()
    assert_close(model.coef_, md.MVAR(2).fit(raw).coef_, 1e-9)
    with pytest.raises(ValueError, match="4 channels have rank 3"):
        model.fit(raw.set_eeg_reference())


def test_noise_invents_no_link_back():
    model, found = md.MVAR(2, sensor_noise=True), []
    for seed in range(14):
        x = noisy(100, seed, 2)[0]
        links = model.fit(x, sfreq=100).test_links(x, correction=None)
        found.append(links.get_data("dense")[[0, 1], [1, 0]] < 0.05)
    assert np.mean(found, axis=0)[0] == 1 and np.mean(found, axis=0)[1] <= 0.15
    with pytest.warns(RuntimeWarning, match="from '1' to '0'.*sensor_noise=True"):
        assert md.MVAR().fit(x, sfreq=100).test_links(x).get_data("dense")[1, 0] < 0.01
    lower, upper = model.confidence_bands(x, "pdc", freqs=[10], n_resamples=40, rng=0)
    A = Process(COEF, np.eye(4), np.zeros(4)).whitening(np.array([0.1]))[0]
    truth = abs(A[1, 0]) / np.linalg.norm(A[:, 0])
    lower, upper = (bound.get_data("dense")[0, 1, 0] for bound in (lower, upper))
    assert lower < truth < upper < truth + 0.05
