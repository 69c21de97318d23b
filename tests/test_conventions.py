"""What MNE and scikit-learn mean by annotations, projectors, grades and labels."""

import os

import mne
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close
from kept import coupled, covariance, eeg_raw, quietly
from kept import inverse as small
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from studies import small_study

import mne_dynamics as md
from mne_dynamics._data.picks import pick_names
from mne_dynamics._data.spans import split_raw
from mne_dynamics._data.subspace import make_projector
from mne_dynamics._io.storage import atomic_path


@pytest.mark.parametrize(
    "text, duration, reject, clean",
    [
        ("BAD boundary", 3, True, [(0, 200), (500, 900)]),
        ("BAD boundary", 3, False, [(0, 200), (200, 900)]),
        ("BAD boundary", 0, True, [(0, 200), (200, 900)]),
        ("EDGE boundary", 3, True, [(0, 200), (200, 500), (500, 900)]),
        ("boundary", 3, True, [(0, 200), (200, 900)]),
    ],
)
def test_joins_with_a_duration(text, duration, reject, clean):
    raw = eeg_raw(coupled(2, 900)).set_annotations(mne.Annotations(2, duration, text))
    assert split_raw(raw, reject)[0] == clean


@pytest.mark.parametrize("model", ["diagonal", "spatial", "kronecker"])
def test_channel_marked_bad_after_projection(model):
    epochs = covariance.trials().apply_proj()
    cov = md.compute_structured_covariance(epochs, model=model)
    epochs.info["bads"], good = ["E2"], [0, 1, 3, 4]
    projector = make_projector(epochs.info["projs"], ["E0", "E1", "E3", "E4"])
    patterns = projector @ cov.patterns_[good]
    matrix = np.kron(patterns @ patterns.T, cov.get_temporal())
    data = (projector @ epochs.get_data(good)).reshape(len(epochs), -1)
    expected = multivariate_normal(cov=matrix, allow_singular=True).logpdf(data).mean()
    assert cov.score(epochs) == pytest.approx(expected, rel=1e-6)
    assert cov.whiten(epochs).ch_names == ["E0", "E1", "E3", "E4"]


def test_dipoles_with_a_channel_marked_bad_after_projection(simulation):
    epochs = simulation.epochs.copy().load_data().pick("meg")
    epochs.add_proj(mne.compute_proj_epochs(epochs, n_grad=1, n_mag=1)).apply_proj()
    cov = md.compute_structured_covariance(epochs, tmax=0, model="kronecker")
    evoked, sphere = epochs.average(), md.simulation.make_sphere()
    before = md.fit_dipoles(evoked, cov, sphere, tmin=0)[0][0]
    evoked.info["bads"] = evoked.ch_names[:1]
    after = md.fit_dipoles(evoked, cov, sphere, tmin=0)[0][0]
    assert np.linalg.norm(after.pos[0] - before.pos[0]) < 0.01


def test_compensation_grade(data_dir):
    with quietly():
        raw = mne.io.read_raw(data_dir / "meg_systems/somMDYO-18av.ds_raw.fif")
        raw.load_data().apply_gradient_compensation(3)
        names = raw.copy().pick("mag").ch_names[::40]
        other = raw.copy().apply_gradient_compensation(0)
        model, sobi = md.MVAR(1, picks=names).fit(raw), md.SOBI().fit(raw, names)
        paths = md.BlindIdentification(2, picks=names[:2]).fit(raw)
        for call in (
            model.predict,
            model.test_links,
            paths.get_signals,
            lambda inst: paths.get_signals(paths.get_signals(inst)),
            lambda inst: sobi.remix(inst, [0]),
        ):
            call(raw)
            with pytest.raises(ValueError, match="grade 0, but the fit has 3"):
                call(other)
        with pytest.raises(ValueError, match="grade 0, but the fit has 3"):
            sobi.find_periodic_components(other, freq=5)
        # An array has no grade.
        assert_close(
            model.predict(raw.get_data()).get_data(), model.predict(raw).get_data()
        )


def test_combined_pairs_keep_what_mne_knows(tmp_path):
    full = md.simulation.make_info(sfreq=100)
    info = mne.pick_info(full, mne.pick_types(full, meg="grad")[:4])
    raw = mne.io.RawArray(1e-12 * coupled(4, 1000), info, first_samp=30)
    notes = mne.Annotations(
        3.1, 0.2, "BAD", None, [raw.ch_names[1:2]], extras=[{"k": 1}]
    )
    combined = md.combine_planar_pairs(raw.set_annotations(notes))
    (note,) = combined.annotations
    assert note["onset"] == raw.annotations.onset[0] and note["extras"] == {"k": 1}
    assert note["ch_names"] == (combined.ch_names[0],) and combined.first_samp == 30
    combined.save(tmp_path / "a_raw.fif")
    assert_close(
        mne.io.read_raw(tmp_path / "a_raw.fif").get_data(), combined.get_data()
    )

    events = mne.make_fixed_length_events(raw, start=1)
    table = pd.DataFrame(dict(k=range(len(events))))
    epochs = mne.Epochs(raw, events, metadata=table, preload=True).shift_time(-0.0123)
    combined = md.combine_planar_pairs(epochs)
    assert combined.metadata.equals(epochs.metadata) and len(epochs) < len(events)
    assert combined.drop_log == epochs.drop_log
    assert np.array_equal(combined.selection, epochs.selection)
    for inst in (epochs, epochs.average()):
        combined = md.combine_planar_pairs(inst)
        assert np.array_equal(combined.times, inst.times)
        assert combined.baseline == inst.baseline and len(combined.ch_names) == 2


def test_standard_errors_and_no_trials(simulation, forward, noise_cov):
    errors, empty = simulation.epochs.standard_error(), simulation.epochs.average()
    empty.nave = 0
    for call in (
        lambda inst: md.fit_dipoles(inst, noise_cov, md.simulation.make_sphere()),
        md.KalmanEMInverse(forward, noise_cov).fit,
        md.StructuredNoiseCovariance(noise_cov).whiten,
    ):
        with pytest.raises(ValueError, match="holds standard errors"):
            call(errors)
        with pytest.raises(ValueError, match="positive nave"):
            call(empty)
    for call in (md.rank_channels, md.combine_planar_pairs):
        with pytest.raises(ValueError, match="holds standard errors"):
            call(errors)


@pytest.mark.parametrize("labels", [[1, 2], ["left", "right"], [0.5], [True, False]])
def test_pipeline_with_labels(labels):
    epochs = small.recording("epochs")
    y, cov = np.resize(labels, len(epochs)), mne.compute_covariance(epochs)
    estimators = dict(
        coef_=md.MVAR(2),
        synchronization_=md.SlidingMVAR(1, window=0.2, step=0.1),
        unmixing_matrix_=md.SOBI(3),
        A_=md.BlindIdentification(2, picks=[0, 1], reduce=False),
        objective_=md.KalmanEMInverse(small.head()[1], cov, loose=0, max_iter=1),
    )
    for name, estimator in estimators.items():
        with quietly():
            expected = getattr(clone(estimator).fit(epochs), name)
            found = getattr(make_pipeline(estimator).fit(epochs, y)[-1], name)
        assert np.array_equal(found, expected)


def test_second_argument_keeps_its_meaning():
    raw, _, events = small_study()
    detector = make_pipeline(md.EMGOnsetDetector()).fit(raw)[-1]
    assert np.array_equal(detector.events_, md.find_emg_events(raw))
    for estimator in (detector, md.BlindIdentification()):
        with pytest.raises(TypeError, match="Pass events and other options by keyword"):
            estimator.fit(raw, events)
    epochs = mne.make_fixed_length_epochs(eeg_raw(coupled(4, 900)), 3.0)
    assert md.SOBI().fit(epochs, [0, 2, 3]).ch_names == ["E0", "E2", "E3"]
    with pytest.raises(ValueError, match="'typo'"):
        md.SOBI().fit(epochs, ["E0", "E1", "typo"])


def test_a_tag_that_is_also_a_name_pools_epochs_but_not_averages():
    epochs = small.recording("epochs")
    epochs.events[:, 2] = 1 + np.arange(len(epochs.events)) % 2
    epochs.event_id = {"face": 1, "face/famous": 2}
    cov = mne.compute_covariance(epochs)
    with quietly():
        inverse = md.KalmanEMInverse(small.head()[1], cov, max_iter=1).fit(epochs)
    pooled, alone = (inverse.get_response(key).data for key in ([1, 2], 1))
    assert_close(inverse.get_response("face").data, pooled)
    assert abs(pooled - alone).max() > 0.01 * abs(pooled).max()
    with quietly():
        inverse.fit(epochs.average(by_event_type=True))
    assert_close(inverse.get_response("face").data, inverse.get_response(1).data)


@pytest.mark.parametrize("picks", [None, "data", "meg", "fnirs", "eyetrack"])
def test_channel_types_are_those_of_mne(picks):
    kinds = sorted({*mne.io.get_channel_type_constants()} - {"ref_meg"})
    info = mne.create_info(len(kinds), 100, kinds)
    expected = mne.EvokedArray(np.zeros((len(kinds), 1)), info).pick(picks or "data")
    assert pick_names(info, picks) == expected.ch_names


def test_numpy_booleans(tmp_path):
    raw, muscle = eeg_raw(coupled(3, 900)), md.simulation.simulate_emg(5, rng=0).raw
    model = md.MVAR(2, sensor_noise=np.False_).fit(raw)
    found, expected = (
        model.granger_causality(time_reversed=flag).get_data()
        for flag in (np.True_, True)
    )
    np.testing.assert_array_equal(found, expected)
    detector = md.EMGOnsetDetector(envelope=np.False_, verbose=np.False_).fit(muscle)
    detector.save(tmp_path / "emg.h5")
    assert md.read_emg_detector(tmp_path / "emg.h5").envelope == np.False_


def test_a_new_file_inherits_from_its_folder(tmp_path, monkeypatch):
    """On Windows, mode 0o700 gives a folder and its files a private access list."""
    modes, mkdir = [], os.mkdir

    def record(path, mode=0o777):
        modes.append(mode)
        mkdir(path, mode)

    monkeypatch.setattr(os, "mkdir", record)
    (tmp_path / "plain").touch()
    for _ in range(2):
        with atomic_path(tmp_path / "saved", True) as scratch:
            scratch.touch()
    assert modes == [0o777] * 2
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1
