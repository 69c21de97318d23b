"""The learned prior in MNE's own functions."""

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from mne import minimum_norm
from scipy.linalg import block_diag

import mne_dynamics as md

OPTIONS = dict(lambda2=1 / 9, method="MNE")


@pytest.fixture(scope="module")
def volume(info):
    sphere = md.simulation.make_sphere()
    src = mne.setup_volume_source_space(pos=25, sphere=sphere, exclude=10)
    return mne.make_forward_solution(info, None, src, sphere)


@pytest.mark.parametrize("kind", ["fixed", "held", "loose", "free", "volume", "mixed"])
def test_works_in_mne(kind, forward, volume, info, noise_cov, simulation, tmp_path):
    epochs, loose = simulation.epochs, dict(fixed=0, free=1).get(kind, "auto")
    if kind == "mixed":
        src, sphere = forward["src"] + volume["src"], md.simulation.make_sphere()
        forward = mne.make_forward_solution(info, None, src, sphere)
    elif kind == "held":
        forward = mne.convert_forward_solution(forward, True, True)
    forward = volume if kind == "volume" else forward
    inverse = md.KalmanEMInverse(forward, noise_cov, loose=loose, tol=0.01).fit(epochs)
    operator = inverse.to_inverse_operator(fmin=2, fmax=20)
    assert type(operator) is minimum_norm.InverseOperator

    def power(operator):
        stcs = minimum_norm.apply_inverse_epochs(epochs[:4], operator, **OPTIONS)
        return np.mean([stc.data**2 for stc in stcs], axis=(0, 2))

    expected, x = power(operator), np.hstack(epochs[:4].get_data())
    cov = mne.Covariance(x @ x.T / x.shape[1], epochs.ch_names, [], [], x.shape[1])
    found = minimum_norm.apply_inverse_cov(cov, epochs.info, operator, **OPTIONS)
    assert_close(found.data[:, 0], expected, 1e-5)
    minimum_norm.write_inverse_operator(tmp_path / "a-inv.fif", operator)
    again = minimum_norm.read_inverse_operator(tmp_path / "a-inv.fif")
    assert_close(power(again), expected, 1e-3)
    induced = minimum_norm.source_induced_power(
        epochs[:4], operator, [12.0], n_cycles=3, **OPTIONS
    )[0]
    assert np.corrcoef(induced.mean(axis=(1, 2)), expected)[0, 1] > 0.5
    # MNE pairs the x, y and z of a loose operator with the axes of the cortex.
    forward = mne.convert_forward_solution(forward, *2 * [kind in ("fixed", "held")])
    resolution = minimum_norm.make_inverse_resolution_matrix(
        forward, operator, **OPTIONS
    )
    if kind in ("loose", "mixed"):
        frames = np.reshape(operator["source_nn"], (-1, 3, 3))
        resolution = block_diag(*frames) @ resolution
    eigenvalues = np.linalg.eigvals(resolution).real
    assert -1e-4 < eigenvalues.min() and 0.5 < eigenvalues.max() < 1


@pytest.mark.parametrize("loose", [0, 0.3, 1])
@pytest.mark.parametrize("picks", ["meg", "eeg"])
def test_gain_in_a_narrow_band_is_that_of_apply(forward, simulation, picks, loose):
    raw = simulation.raw.copy().pick(picks)
    projs = (
        mne.compute_proj_raw(raw, n_grad=1, n_mag=0, n_eeg=0) if picks == "meg" else []
    )
    cov = mne.make_ad_hoc_cov(raw.add_proj(projs).info)
    inverse = md.KalmanEMInverse(forward, cov, loose=loose, tol=0.01).fit(raw)
    wave = np.outer(raw.get_data()[:, 100], np.sin(2 * np.pi * 30 * raw.times[:600]))
    wave = mne.io.RawArray(wave, raw.info)
    operator = inverse.to_inverse_operator(fmin=29.9, fmax=30.1)
    pick_ori = "vector" if loose else None
    found = minimum_norm.apply_inverse_raw(wave, operator, pick_ori=pick_ori, **OPTIONS)
    expected = inverse.apply(wave, pick_ori=pick_ori)
    assert relative_error(found.data[..., 200:400], expected.data[..., 200:400]) < 0.02
    with pytest.raises(ValueError, match="nothing of the fitted band"):
        inverse.to_inverse_operator(fmin=60)
