"""KalmanEMInverse on real recordings."""

import mne
import pytest
from scipy.spatial.distance import cdist

import mne_dynamics as md


@pytest.mark.parametrize("spacing", ["ico3", "ico4", "oct6"])
def test_auditory_n100(data_dir, spacing, tmp_path):
    folder, subjects = data_dir / "meg_auditory", data_dir / "subjects"
    evokeds = mne.read_evokeds(folder / "auditory-ave.fif", baseline=(None, 0))
    left, right = (evoked.pick("meg") for evoked in evokeds)
    src = mne.setup_source_space("fsaverage5", spacing, "white", subjects, "patch")
    surfaces = mne.read_bem_surfaces(
        subjects / "fsaverage5/bem/fsaverage5-1280-bem.fif"
    )
    forward = mne.make_forward_solution(
        left.info, folder / "fsaverage5-trans.fif", src, mne.make_bem_solution(surfaces)
    )
    cov = mne.read_cov(folder / "noise-cov.fif")
    labels = mne.read_labels_from_annot(
        "fsaverage5", regexp="transversetemporal", subjects_dir=subjects
    )
    for evoked, side, limit in ((right, 0, 0.02), (left, 1, 0.04)):
        stc, label = md.apply_kalman_em(evoked, forward, cov), labels[side]
        vertex, time = stc.get_peak(hemi=label.hemi)
        assert 0.07 <= time <= 0.12
        assert cdist(src[side]["rr"][[vertex]], label.pos).min() <= limit
    assert stc.extract_label_time_course(labels, forward["src"]).shape == (2, 421)
    stc.save(tmp_path / "auditory")


def volume_forward(info):
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    src = mne.setup_volume_source_space(pos=25, sphere=sphere, exclude=10)
    return mne.make_forward_solution(info, None, src, sphere, eeg=False)


def test_sss_rank(data_dir):
    raw = mne.io.read_raw(data_dir / "meg_systems/sample_audvis_trunc_raw_sss.fif")
    cov = mne.compute_raw_covariance(raw, tstep=0.1, picks="meg", verbose="error")
    inverse = md.KalmanEMInverse(volume_forward(raw.info), cov).fit(raw)
    assert len(inverse.noise_scale_) == 69
    assert inverse.explained_variance_ > 0.3


def test_ctf_compensation(data_dir):
    raw = mne.io.read_raw(
        data_dir / "meg_systems/somMDYO-18av.ds_raw.fif", preload=True
    )
    forward, cov = volume_forward(raw.info), mne.make_ad_hoc_cov(raw.info)
    inverse = md.KalmanEMInverse(forward, cov).fit(raw)
    assert inverse.explained_variance_ > 0.5
    assert inverse.get_residual(raw).ch_names == inverse.ch_names_
    raw.apply_gradient_compensation(0)
    for method in (inverse.apply, inverse.fit):
        with pytest.raises(ValueError, match="compensation grade 0"):
            method(raw)
