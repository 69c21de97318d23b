"""KalmanEMInverse on real recordings."""

import mne
import numpy as np
import pytest
from helpers import read_visual
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial.distance import cdist

import mne_dynamics as md


@pytest.fixture(scope="module", params=["ico3", "ico4", "oct6"])
def auditory(data_dir, request):
    """Give the cortex, its forward solution and both of Heschl's gyri."""
    folder, subjects = data_dir / "meg_auditory", data_dir / "subjects"
    info = mne.io.read_info(folder / "auditory-ave.fif")
    src = mne.setup_source_space(
        "fsaverage5", request.param, "white", subjects, "patch"
    )
    surfaces = mne.read_bem_surfaces(
        subjects / "fsaverage5/bem/fsaverage5-1280-bem.fif"
    )
    trans, bem = folder / "fsaverage5-trans.fif", mne.make_bem_solution(surfaces)
    labels = mne.read_labels_from_annot(
        "fsaverage5", regexp="transversetemporal", subjects_dir=subjects
    )
    return src, mne.make_forward_solution(info, trans, src, bem, eeg=False), labels


def check_n100(stc, part, label, limit):
    vertex, time = stc.get_peak(label.hemi, 0.07, 0.12)
    assert cdist(part["rr"][[vertex]], label.pos).min() <= limit
    return vertex, time


def test_n100_of_55_trials(data_dir, auditory):
    src, forward, labels = auditory
    folder = data_dir / "meg_auditory_55"
    evoked = mne.read_evokeds(folder / "left-ave.fif", 0, (None, 0)).pick("meg")
    stc = md.apply_kalman_em(evoked, forward, mne.read_cov(folder / "noise-cov.fif"))
    for part, label in zip(src, labels, strict=True):
        check_n100(stc, part, label, 0.025)
        assert 0.07 <= stc.get_peak(label.hemi)[1] <= 0.12


def test_n100_of_6_trials(data_dir, auditory, tmp_path):
    """One gradiometer is broken here, and not marked bad."""
    src, forward, labels = auditory
    folder, subjects = data_dir / "meg_auditory", data_dir / "subjects"
    right = mne.read_evokeds(folder / "auditory-ave.fif", 1, (None, 0)).pick("meg")
    cov = mne.read_cov(folder / "noise-cov.fif")
    inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(right)
    stc = inverse.get_response()
    vertex, time = check_n100(stc, src[0], labels[0], 0.02)
    assert 0.07 <= stc.get_peak()[1] <= 0.12
    assert stc.extract_label_time_course(labels, forward["src"]).shape == (2, 421)
    stc.save(tmp_path / "auditory")
    # The N100 is some tens of nA·m, and points down.
    (region,) = mne.grow_labels("fsaverage5", vertex, 40, 0, subjects)
    mean, std = (x.get_data(tmin=time)[2, 0] for x in inverse.get_moment(region))
    assert -1e-7 < mean < -1e-8 and 5e-9 < std < 5e-8


@pytest.fixture(scope="module")
def visual(data_dir):
    raw, events = read_visual(data_dir)
    raw.pick("eeg").filter(0.5, 15)
    epochs = mne.Epochs(raw, events, tmin=-0.25, tmax=0.75, preload=True)
    sphere = mne.make_sphere_model("auto", "auto", raw.info)
    src = mne.setup_volume_source_space(pos=20.0, sphere=sphere, exclude=20.0)
    forward = mne.make_forward_solution(raw.info, None, src, sphere)
    return raw, epochs, forward, mne.compute_covariance(epochs, tmax=0, method="shrunk")


def r_squared(residual, train, test):
    error = test.get_data(tmin=0) - train.get_data(tmin=0) + residual.get_data(tmin=0)
    return 1 - np.sum(error**2) / np.sum(test.get_data(tmin=0) ** 2)


def test_half_the_trials_predict_the_other_half(visual):
    _, epochs, forward, cov = visual
    train, test = epochs[::2].average(), epochs[1::2].average()
    operator = make_inverse_operator(train.info, forward, cov)
    left = apply_inverse(train, operator, 1 / 9, "eLORETA", return_residual=True)[1]
    # The header of an array does not know of the filter.
    info = mne.create_info(train.ch_names, train.info["sfreq"], "eeg")
    blank = mne.EvokedArray(train.data, info, train.tmin, nave=train.nave)
    blank.apply_baseline().set_eeg_reference(projection=True)
    found = []
    for inst in (train, blank, epochs[::2]):
        inverse = md.KalmanEMInverse(forward, cov).fit(inst)
        found.append(r_squared(inverse.get_residual(train), train, test))
        inverse.apply(test)  # which must not warn
    assert min(found) > r_squared(left, train, test) + 0.03
    assert found[0] == pytest.approx(found[1], abs=1e-3)
    assert 0.4 < inverse.cv_score_ < found[2]


def test_alpha_lies_at_the_back(visual):
    raw, _, forward, _ = visual
    inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(raw.info)).fit(raw)
    psd = inverse.compute_source_psd(raw, fmin=6, fmax=14)
    source, freq = psd.get_peak(vert_as_index=True)
    assert 9 <= freq <= 11 and forward["source_rr"][source, 1] < -0.02


def volume_forward(info):
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    src = mne.setup_volume_source_space(pos=25, sphere=sphere, exclude=10)
    return mne.make_forward_solution(info, None, src, sphere, eeg=False)


def left_over(inverse, raw):
    residual, data = (x.get_data("mag") for x in (inverse.get_residual(raw), raw))
    # Offsets are not currents.
    return np.var(residual, axis=1).sum() / np.var(data, axis=1).sum()


def test_sss_rank(data_dir):
    raw = mne.io.read_raw(data_dir / "meg_systems/sample_audvis_trunc_raw_sss.fif")
    cov = mne.compute_raw_covariance(raw, tstep=0.1, picks="meg", verbose="error")
    inverse = md.KalmanEMInverse(volume_forward(raw.info), cov).fit(raw)
    assert len(inverse.noise_scale_) == 69
    # That covariance calls all of the data noise. One of the sensors alone does not.
    assert inverse.explained_variance_ < 0.3
    inverse.set_params(noise_cov=mne.make_ad_hoc_cov(raw.info)).fit(raw)
    assert inverse.explained_variance_ > 0.9 and left_over(inverse, raw) < 0.05
    with pytest.raises(ValueError, match="leaves nothing of the .* use rank=None"):
        inverse.set_params(rank="info").fit(raw)


def test_ctf_compensation(data_dir):
    raw = mne.io.read_raw(
        data_dir / "meg_systems/somMDYO-18av.ds_raw.fif", preload=True
    )
    forward, cov = volume_forward(raw.info), mne.make_ad_hoc_cov(raw.info)
    inverse = md.KalmanEMInverse(forward, cov).fit(raw)
    assert inverse.explained_variance_ > 0.4 and left_over(inverse, raw) < 0.6
    assert inverse.get_residual(raw).ch_names == inverse.ch_names_
    raw.apply_gradient_compensation(0)
    for method in (inverse.apply, inverse.fit):
        with pytest.raises(ValueError, match="compensation grade 0"):
            method(raw)
