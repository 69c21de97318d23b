"""Signals of regions, and their way on into other tools."""

import mne
import numpy as np
import pandas as pd
import pytest
from helpers import around, assert_close
from mne_connectivity import spectral_connectivity_epochs
from scipy.signal import lfilter

import mne_dynamics as md
from mne_dynamics.simulation import make_forward, make_info, simulate_evoked

SOURCES = [40, 250]


@pytest.fixture(scope="module")
def labels(forward):
    found = [around(forward, forward["source_rr"][k], 0.02) for k in SOURCES]
    found[0].name, found[1].name = "driver", "follower"
    return found


def record(forward, info, seed):
    """Let one source drive another, and a muscle, in a minute of background."""
    raw = simulate_evoked(forward, info, snr=0, n_trials=60, rng=seed).raw
    x = np.random.default_rng(seed).standard_normal((3, raw.n_times))
    x[0] = lfilter([1], [1, -1.2, 0.7], x[0])
    x[1:, 2:] += 0.5 * x[0, :-2]
    gain = mne.convert_forward_solution(forward, True, True)["sol"]["data"][:, SOURCES]
    added = gain @ x[:2]
    data = raw.get_data() + added * raw.get_data("eeg").std() / added[-16:].std()
    raw = mne.io.RawArray(data, info, first_samp=500).set_meas_date(1e9)
    muscle = mne.io.RawArray(1e-5 * x[2:], mne.create_info(["EMG"], 100, "emg"))
    raw.add_channels([muscle], force_update_info=True).annotations.append(9, 1, "bad")
    raw.apply_proj()
    return raw, x, md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(info)).fit(raw)


@pytest.fixture(scope="module")
def scene(forward, info):
    return record(forward, info, 0)


def test_signals_follow_their_sources_with_stable_signs(scene, labels, forward, info):
    signs = []
    for raw, x, inverse in scene, record(forward, info, 1):
        found = inverse.extract_label_data(raw, labels).get_data()
        r = np.corrcoef(found, x[:2]).diagonal(2)
        assert abs(r).min() > 0.8
        signs.append(np.sign(r).tolist())
    assert signs[0] == signs[1]


def test_the_filter_is_instantaneous_and_the_same_for_all_containers(scene, labels):
    raw, _, inverse = scene
    signals = inverse.extract_label_data(raw, labels, keep="EMG")
    assert signals.ch_names == ["driver", "follower", "EMG"]
    assert signals.first_samp == 500 and signals.annotations == raw.annotations
    assert_close(signals.get_data("EMG"), raw.get_data("EMG"))
    events = mne.make_fixed_length_events(raw)
    table = pd.DataFrame(dict(k=range(len(events))))
    options = dict(events=events, tmin=0, tmax=0.99, baseline=None, metadata=table)
    epochs, expected = (mne.Epochs(each, **options) for each in (raw, signals))
    found = inverse.extract_label_data(epochs, labels)
    assert not epochs.preload and found.ch_names == ["driver", "follower"]
    assert_close(found.get_data(), expected.get_data()[:, :2], 1e-9)
    assert found.metadata.equals(expected.metadata)
    assert np.array_equal(found.events, expected.events)
    evoked = inverse.extract_label_data(epochs.average(), labels)
    assert_close(evoked.data, found.average().data, 1e-9)
    assert evoked.nave == len(found) and evoked.tmin == 0


def test_other_tools_take_the_signals(scene, labels, tmp_path):
    raw, _, inverse = scene
    inverse.extract_label_data(raw, labels, keep=["EMG"]).save(tmp_path / "a_raw.fif")
    signals = mne.io.read_raw(tmp_path / "a_raw.fif")
    p = (
        md.MVAR(4)
        .fit(signals)
        .test_links(signals, time_reversed=True)
        .get_data("dense")
    )
    assert p[0, 1] < 0.01 and p[0, 2] < 0.01 and p[1, 0] > 0.05
    epochs = mne.make_fixed_length_epochs(signals, 2, preload=True)
    assert epochs.compute_tfr("morlet", [12.0], n_cycles=3).shape[1] == 2
    assert spectral_connectivity_epochs(epochs, fmin=10, fmax=14).get_data().max() > 0.8


def test_bad_regions_are_named(scene, labels):
    raw, _, inverse = scene
    with pytest.raises(ValueError, match="'driver' would name several"):
        inverse.extract_label_data(raw, [labels[0]] * 2)
    with pytest.raises(ValueError, match="keep names 'ECG'"):
        inverse.extract_label_data(raw, labels, keep="ECG")

    info = make_info(eeg=None, sfreq=100)
    rear = [k for k, c in enumerate(info["chs"]) if c["loc"][1] < -0.08 and k % 3 < 2]
    forward = make_forward(info := mne.pick_info(info, rear), grade=2)
    raw = simulate_evoked(forward, info, snr=0, n_trials=10, rng=0).raw
    inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(info), tol=1).fit(raw)
    points = forward["source_rr"][np.argsort(forward["source_rr"][:, 1])[[0, -1]]]
    back, front = (around(forward, point, 0.02) for point in points)
    back.name, front.name = "back", "front"
    with pytest.warns(RuntimeWarning, match="hardly see 'front', so"):
        inverse.extract_label_data(raw, [back, front])
