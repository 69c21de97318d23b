"""The fixed filter of single trials and of continuous data."""

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from kept import FILES
from kept import inverse as small
from sklearn.exceptions import ConvergenceWarning

import mne_dynamics as md
from mne_dynamics.inverse._coupled.em import EM
from mne_dynamics.inverse._rhythms.em import RhythmsEM
from mne_dynamics.simulation import simulate_evoked


@pytest.fixture(scope="module", params=["rhythms", "coupled"])
def inverse(request, forward, noise_cov, simulation):
    options = dict(loose=0, dynamics=request.param, tol=0.003)
    return md.KalmanEMInverse(forward, noise_cov, **options).fit(simulation.epochs)


def currents(inverse, epochs, **options):
    return np.array([stc.data for stc in inverse.apply(epochs, **options)])


def recoded(epochs, codes):
    events = np.column_stack([epochs.events[:, :2], codes])
    return mne.EpochsArray(epochs.get_data(), epochs.info, events, epochs.tmin)


def check_trial_stands_alone(inverse, epochs):
    whole = currents(inverse, epochs)
    codes = np.random.default_rng(0).integers(5, 8, len(epochs))
    assert_close(currents(inverse, recoded(epochs, codes)), whole, 1e-9)
    assert_close(currents(inverse, epochs[2]), whole[2:3], 1e-9)
    # Nor does the filter know when the stimulus came.
    assert_close(currents(inverse, epochs.copy().shift_time(0.07)), whole, 1e-9)


def test_a_trial_depends_on_its_own_data_alone(inverse, simulation):
    check_trial_stands_alone(inverse, simulation.epochs)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_older_files_have_a_fixed_filter(version):
    inverse = md.read_kalman_em(FILES / version / "inverse" / "epochs.h5")
    epochs = small.recording("epochs")
    check_trial_stands_alone(inverse, epochs)
    mean = currents(inverse, epochs["left"]).mean(axis=0)
    response = inverse.get_response("left").data
    # The first prior shrank a response by a quarter, which its trials are spared.
    most = 1.4 if version == "v1" else 1.25
    assert 0.75 < np.vdot(mean, response) / np.sum(response**2) < most


def test_trials_average_to_the_response(inverse, simulation):
    mean, response = (
        currents(inverse, simulation.epochs).mean(0),
        inverse.get_response(),
    )
    for row in np.flatnonzero(simulation.stc.data.any(axis=1)):
        ratio = mean[row] @ response.data[row] / np.sum(response.data[row] ** 2)
        assert ratio == pytest.approx(1, abs=0.25)


def test_steady_noise_has_steady_power_and_a_standard_zscore(inverse, forward, info):
    raw = simulate_evoked(forward, info, snr=0, n_trials=250, rng=0).raw
    epochs = mne.make_fixed_length_epochs(raw, 0.6, preload=True)
    power = currents(inverse, epochs).var(axis=0)[:, 5:55].reshape(-1, 5, 10).mean(2)
    assert np.ptp(10 * np.log10(power), axis=1).max() < 2
    assert 0.7 < currents(inverse, epochs[:50], output="zscore").std() < 1.3


def test_epochs_and_raw_share_the_filter(inverse, simulation):
    raw = simulation.raw.copy().crop(0, 12).filter(1, None)
    epochs = mne.Epochs(raw, [[500, 0, 1]], tmin=0, tmax=4, baseline=None)
    middle = inverse.apply(epochs, tmin=1, tmax=3)[0].data
    assert relative_error(middle, inverse.apply(raw, tmin=6, tmax=8).data) < 0.08
    elsewhere = mne.io.RawArray(raw.get_data(), raw.info, first_samp=12345)
    assert_close(inverse.apply(elsewhere).data, inverse.apply(raw).data)


@pytest.mark.parametrize("kind", ["epochs", "raw", "evoked"])
def test_complex_data_give_complex_currents(inverse, simulation, kind):
    epochs, raw = simulation.epochs, simulation.raw.copy().crop(0, 3)
    real = dict(epochs=epochs[:1], raw=raw, evoked=epochs.average())[kind]
    turned = real.copy().apply_function(lambda x: x * (0.6 + 0.8j), "all", complex)
    found, expected = (np.ravel([inverse.apply(x)])[0].data for x in (turned, real))
    assert_close(found, expected * (0.6 + 0.8j))
    found, expected = (inverse.get_residual(x).get_data("eeg") for x in (turned, real))
    assert_close(found, expected * (0.6 + 0.8j))
    with pytest.raises(ValueError, match="complex.*Hilbert"):
        md.KalmanEMInverse(inverse.forward, inverse.noise_cov).fit(turned)


def test_nan_under_an_offset_makes_no_current(inverse, simulation):
    data = simulation.raw.get_data(tmax=10)
    data += (
        100 * data.std(axis=1, keepdims=True) * np.cos(np.arange(len(data)))[:, None]
    )
    data[3, 400:500] = np.nan
    raw = mne.io.RawArray(data, simulation.raw.info)
    raw.set_annotations(mne.Annotations([4], [1], ["bad"]))
    with pytest.warns(RuntimeWarning, match="BAD spans hold NaN"):
        found = inverse.apply(raw).data
    assert not found[:, 400:500].any() and np.isfinite(found).all() and found.any()


def test_a_stalled_optimiser_says_so(forward, noise_cov, evoked, monkeypatch):
    ratios, step = RhythmsEM._ratios, EM._step
    monkeypatch.setattr(
        RhythmsEM, "_ratios", lambda *given: [1 / r for r in ratios(*given)]
    )
    monkeypatch.setattr(EM, "_step", lambda em, old, new, *_: step(em, old, new, -3, 0))
    for dynamics in ("rhythms", "coupled"):
        inverse = md.KalmanEMInverse(forward, noise_cov, loose=0, dynamics=dynamics)
        with pytest.warns(ConvergenceWarning, match="EM stalled after 1 iter"):
            inverse.fit(evoked)


def test_depth_of_an_average_is_said_to_have_no_effect(forward, noise_cov, evoked):
    with pytest.warns(RuntimeWarning, match="depth=0.3 has no effect"):
        md.apply_kalman_em(evoked, forward, noise_cov, depth=0.3, loose=0)
