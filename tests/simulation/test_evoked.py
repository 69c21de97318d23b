"""The simulated head and experiment."""

import mne
import numpy as np
import pytest
from helpers import assert_close

from mne_dynamics.simulation import score_localization, simulate_evoked


def test_seeded_and_true(forward, info):
    noisy, again, noise = (
        simulate_evoked(forward, info, snr=snr, n_trials=5, rng=3) for snr in (2, 2, 0)
    )
    np.testing.assert_array_equal(noisy.raw.get_data(), again.raw.get_data())
    fixed = mne.convert_forward_solution(forward, surf_ori=True, force_fixed=True)
    picks = mne.pick_types(info, meg="grad")
    signal = fixed["sol"]["data"][picks] @ noisy.stc.data
    difference = noisy.epochs.average().data - noise.epochs.average().data
    assert_close(difference[picks], signal, 1e-3)
    after = noisy.epochs.times >= 0
    snr = signal[:, after].std() / noise.epochs.average().data[picks][:, after].std()
    assert 1 < snr < 3


def test_scores(forward, simulation):
    scores = score_localization(simulation.stc, forward, simulation)
    assert scores["peak_error"] == scores["dispersion"] == 0
    assert scores["correlation"] == pytest.approx(1)
    shifted = simulation.stc.copy()
    shifted.data = np.roll(shifted.data, 50, axis=0)
    assert score_localization(shifted, forward, simulation)["peak_error"] > 0.01
