"""Public options that no study of a method reaches."""

import mne
import nibabel
import numpy as np
import pytest
from helpers import assert_close
from kept import blind, coupled, eeg_raw, quietly
from kept import inverse as small
from scipy.signal import welch
from scipy.spatial.distance import pdist

import mne_dynamics as md
from mne_dynamics.simulation import misplace_head, simulate_evoked


def test_loose_and_rank_by_kind(forward, noise_cov, evoked):
    plain, by_kind = (
        md.apply_kalman_em(evoked, forward, noise_cov, loose=loose).data
        for loose in (0.3, dict(surface=0.3, volume=1))
    )
    assert_close(by_kind, plain)
    with pytest.raises(ValueError, match="loose must be 1 for all but 'surface'"):
        md.apply_kalman_em(evoked, forward, noise_cov, loose=dict(volume=0.5))
    inverse = md.KalmanEMInverse(forward, noise_cov, rank=dict(meg=20, eeg=10), tol=1)
    assert len(inverse.fit(evoked).noise_scale_) == 30
    for rank in (dict(eeg=0), dict(ears=2), "half"):
        with pytest.raises(ValueError, match="rank must"):
            inverse.set_params(rank=rank).fit(evoked)


def test_regions_of_a_volume_by_name_and_by_atlas(info, noise_cov, evoked, tmp_path):
    """Two cubes of an atlas stand for the thalami."""
    folder = tmp_path / "someone" / "mri"
    folder.mkdir(parents=True)
    affine = np.array([[-4.0, 0, 0, 96], [0, 0, 4, -96], [0, -4, 0, 96], [0, 0, 0, 1]])
    atlas = np.zeros((48, 48, 48), np.int32)
    atlas[26:35, 8:17, 20:29], atlas[13:22, 8:17, 20:29] = 10, 49
    path = str(folder / "aseg.mgz")
    nibabel.save(nibabel.MGHImage(atlas, affine), path)
    name, sphere = "Left-Thalamus-Proper", md.simulation.make_sphere()
    options = dict(pos=15, mri=path, sphere=sphere, subjects_dir=tmp_path)
    for parts, label in (([name, "Right-Thalamus-Proper"], name), (None, (path, name))):
        with quietly():
            src = mne.setup_volume_source_space(
                "someone", volume_label=parts, **options
            )
            forward = mne.make_forward_solution(info, None, src, sphere)
            inverse = md.KalmanEMInverse(forward, noise_cov, tol=1).fit(evoked)
        whole, part = inverse.get_response(), inverse.get_response(label=label)
        points = src[0]["rr"][part.vertices[0]]
        assert 0 < len(part.data) == len(points) < len(whole.data)
        assert points[:, 0].max() <= 0 and points[:, 2].min() > 0.01
        assert inverse.get_moment(label)[1].data.max() > 0


def test_free_inputs_follow_their_conditions():
    epochs = small.recording("epochs")
    with quietly():
        inverse = small.fit("epochs", input_effect="ml", loose=0)
    expected = inverse.apply(epochs[:2])[1].data
    renamed = epochs[1]
    renamed.event_id = dict(other=2)
    assert_close(inverse.apply(renamed)[0].data, expected)
    with pytest.raises(ValueError, match="no input effect for the condition 'other'"):
        inverse.apply(renamed.average())


def test_reports_with_data(simulation, forward, noise_cov):
    epochs, report = simulation.epochs.copy().pick("eeg"), mne.Report()
    inverse = md.KalmanEMInverse(forward, noise_cov, loose=0, alpha=0.5).fit(epochs)
    cov = md.compute_structured_covariance(epochs, tmax=0)
    md.add_to_report(report, inverse, inst=epochs)
    md.add_to_report(report, cov, inst=epochs.crop(None, 0))
    page = "".join(report.html)
    for title in ("Fit", "Spatial coupling", "Choice of the model", "Whiteness"):
        assert f'alt="{title}"' in page


def test_sites_as_pairs_and_a_given_count_of_components():
    raw = eeg_raw(coupled(4, 3000))
    options = dict(reduce=False, sensor_noise=False)
    with quietly():
        pairs = md.BlindIdentification(2, picks=[["E0", "E1"], ["E2"]], **options)
        assert pairs.fit(raw).get_signals(raw).get_data().shape == (2, 3000)
        with pytest.raises(ValueError, match="one channel or a pair"):
            pairs.set_params(picks=[["E0", "E1", "E2"], ["E3"]]).fit(raw)
        model = md.BlindIdentification(2, picks=[0, 1], n_components=3, **options)
        assert len(model.fit(blind.mixture(), events=blind.EVENTS).components_) == 3
        with pytest.raises(ValueError, match="Change n_components"):
            model.set_params(n_components=99).fit(blind.mixture(), events=blind.EVENTS)


def test_misplaced_head(info):
    def sensors(info):
        points = np.array([ch["loc"][:3] for ch in info["chs"]])
        points[:-16] = mne.transforms.apply_trans(info["dev_head_t"], points[:-16])
        return points

    before = sensors(info)
    shifted = sensors(misplace_head(info, distance=0.005, angle=0, rng=0))
    assert_close(np.linalg.norm(shifted - before, axis=1), [0.005] * len(before))
    turned = sensors(misplace_head(info, distance=0, angle=10, rng=0))
    assert_close(pdist(turned), pdist(before))
    assert 0.01 < np.linalg.norm(turned - before, axis=1).max() < 0.03
    assert np.array_equal(sensors(info), before)


def test_simulated_sources_rhythms_and_drift(forward, info):
    options = dict(latencies=(0.05, 0.2), widths=(0.01, 0.02), n_trials=20, rng=0)
    plain, faint, jittered = (
        simulate_evoked(forward, info, **options, **more)
        for more in ({}, dict(strengths=(1, 0.5)), dict(jitter=0.03))
    )
    assert_close(plain.stc.times[plain.time_courses.argmax(axis=1)], [0.05, 0.2])
    sizes = faint.time_courses.max(axis=1) / plain.time_courses.max(axis=1)
    assert sizes[1] / sizes[0] == pytest.approx(0.5)
    narrow, wide = (
        np.sum(x.time_courses[0] > x.time_courses[0].max() / 4)
        for x in (plain, jittered)
    )
    assert wide > 2 * narrow
    with pytest.raises(ValueError, match="one value for each of the 2 patches"):
        simulate_evoked(forward, info, strengths=(1,))
    quiet, rhythmic, drifting = (
        welch(simulate_evoked(forward, info, snr=0, rng=0, **more).raw.get_data(), 100)[
            1
        ]
        for more in ({}, dict(rhythms=2), dict(drift=3))
    )
    gains = np.median(rhythmic / quiet, axis=0)
    assert gains[51] > 3 and gains[100] < 1.1  # at 20 and 39 Hz
    assert np.sum(drifting[:, 1] > 1.01 * quiet[:, 1]) == 5
