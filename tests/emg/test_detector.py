"""EMGOnsetDetector against known onsets, and within MNE."""

import mne
import numpy as np
import pytest

import mne_dynamics as md
from mne_dynamics.simulation import score_onsets, simulate_emg

METHODS = ("likelihood", "window_variance", "mixture")


@pytest.fixture(scope="module")
def emg():
    return simulate_emg(30, snr=15, rng=0)


def as_raw(data, names=("EMG",), first_samp=0, kind="emg"):
    info = mne.create_info(list(names), 1000, kind)
    return mne.io.RawArray(np.atleast_2d(data), info, first_samp)


@pytest.mark.parametrize("method", METHODS)
def test_accuracy_at_10_db(method):
    simulation = simulate_emg(200, rng=1)
    scores = score_onsets(md.find_emg_events(simulation.raw, method), simulation)
    f1, error = (0.99, 0.006) if method == "likelihood" else (0.95, 0.02)
    assert scores["f1"] >= f1 and scores["error"] <= error


@pytest.mark.parametrize(
    "options, change",
    [
        (dict(sfreq=200, snr=15, hum=60), None),
        (dict(sfreq=10000, hum=50.05), None),
        (dict(heartbeat=30), None),
        (dict(burst=(0.05, 0.05), snr=13), None),
        (dict(burst=(3, 15), rest=(1, 4)), None),
        (dict(rest=(0.12, 0.2)), None),
        (dict(), lambda x, t: abs(x)),
        (dict(), lambda x, t: np.round(x * 1e6) + 2**15 + 300 * np.sin(t) + t),
        (dict(), lambda x, t: x * (1 + 2 * (t > 50))),
        (dict(), lambda x, t: x * (2 + np.sin(t / 3))),
        (dict(), lambda x, t: x * (t > 2)),
        (dict(snr=15, burst=(1, 2), rest=(0.2, 0.4)), None),
        (dict(snr=100), lambda x, t: x * (abs(x) > 1e-4)),
    ],
)
def test_disturbances(options, change):
    simulation = simulate_emg(100, rng=2, **options)
    if change:
        simulation.raw.apply_function(change, "emg", t=simulation.raw.times)
    events = md.find_emg_events(simulation.raw)
    scores = score_onsets(events, simulation)
    assert scores["f1"] >= 0.98 and scores["error"] <= 0.008


def test_long_dropout_and_envelope(emg):
    x = emg.raw.get_data()[0]
    assert len(md.find_emg_events(as_raw(np.r_[x, np.zeros(40000)]))) == len(emg.events)
    envelope = as_raw(abs(x)).filter(None, 10, "emg", method="iir")
    assert score_onsets(md.find_emg_events(envelope), emg)["f1"] > 0.9


def test_weak_bursts_among_strong_ones_stay():
    weak, strong = (
        simulate_emg(60, snr=snr, onsets=np.arange(start, 58, 2.0), rng=start)
        for snr, start in ((13, 1), (35, 2))
    )
    raw = as_raw(weak.raw.get_data() + strong.raw.get_data())
    assert len(md.find_emg_events(raw)) == 57
    assert len(md.find_emg_events(raw, min_snr=20)) == 28


@pytest.mark.parametrize("method", METHODS)
def test_rest_alone(method):
    raw = simulate_emg(60, snr=-100, hum=50, heartbeat=20, rng=3).raw
    with pytest.warns(RuntimeWarning, match="No burst stands out from rest in 'EMG'"):
        detector = md.EMGOnsetDetector(method).fit(raw)
    assert detector.events_.shape == (0, 3) and detector.events_.dtype.kind == "i"
    assert detector.plot().axes and detector.plot_bursts().axes


@pytest.mark.parametrize("method", METHODS)
def test_no_dependence_on_the_unit(emg, method):
    expected = md.find_emg_events(emg.raw, method)
    for factor in (-1e-9, 1e9):
        found = md.find_emg_events(as_raw(factor * emg.raw.get_data()), method)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("meas_date", [None, 1e9])
def test_first_samp_edges_and_bad_spans(emg, meas_date):
    truth = emg.events[:, 0]
    # The recording starts and ends inside bursts, and a BAD span hides one onset.
    first, last = truth[1] + 30, truth[-2] + 80
    raw = as_raw(emg.raw.get_data()[:, first:last], first_samp=first)
    raw.set_meas_date(meas_date)
    raw.annotations.append(truth[5] / 1000 - 0.2, 0.25, "BAD_cable")
    raw[:, truth[5] - first - 150 : truth[5] - first] = np.nan
    detector = md.EMGOnsetDetector().fit(raw)
    expected = np.delete(np.arange(len(truth))[2:-1], 3)
    np.testing.assert_allclose(detector.events_[:, 0], truth[expected], atol=12)
    durations = detector.annotations_.duration[:-1]
    np.testing.assert_allclose(durations, emg.durations[expected[:-1]], atol=0.04)
    events, _ = mne.events_from_annotations(raw.set_annotations(detector.annotations_))
    np.testing.assert_array_equal(events, detector.events_)


def test_a_join_is_no_onset(emg):
    shifted = as_raw(emg.raw.get_data() + 0.01)
    events = md.find_emg_events(mne.concatenate_raws([emg.raw.copy(), shifted]))
    assert len(events) == 2 * len(emg.events)


def test_several_muscles_and_pairs(emg):
    x = emg.raw.get_data()[0]
    common = 1e-3 * np.random.default_rng(0).standard_normal(len(x))
    raw = as_raw([x, x + common, common], "abc", kind="eeg")
    detector = md.EMGOnsetDetector(picks=["a", ("b", "c")]).fit(raw)
    assert detector.event_id_ == {"a": 1, "b-c": 2}
    epochs = mne.Epochs(raw, detector.events_, detector.event_id_, preload=True)
    np.testing.assert_array_equal(epochs["a"].events + [1, 0, 1], epochs["b-c"].events)


def test_confirm_events(emg):
    presses = emg.events[::2] + [90, 0, 6]
    presses = np.vstack([presses, [[100, 0, 7]]])
    with pytest.warns(RuntimeWarning, match="No burst leads to 1 of"):
        detector = md.EMGOnsetDetector().fit(emg.raw, confirm_events={"EMG": presses})
    np.testing.assert_allclose(detector.events_[:, 0], emg.events[::2, 0], atol=12)
    np.testing.assert_array_equal(detector.unconfirmed_, presses[-1:])
    assert len(detector.confidence_) == len(detector.annotations_) == len(presses) - 1


def test_least_duration_and_interval():
    onsets = np.array([2, 2.2, 4, 4.2, 6, 6.2])
    raw = simulate_emg(8, snr=20, onsets=onsets, burst=(0.1, 0.1), rng=0).raw
    assert len(md.find_emg_events(raw)) == 6
    assert len(md.find_emg_events(raw, min_interval=0.2)) == 3
    with pytest.warns(RuntimeWarning, match="No burst"):
        assert not len(md.find_emg_events(raw, min_duration=0.2))


@pytest.mark.parametrize("motor_units", [60, None])
def test_confidence_predicts_hits(motor_units):
    """Both are calibrated for motor units, and so are cautious for bursts of noise."""
    simulation = simulate_emg(400, snr=6, motor_units=motor_units, rng=4)
    detector = md.EMGOnsetDetector().fit(simulation.raw)
    errors = abs(detector.events_[:, :1] - simulation.events[:, 0]).min(axis=1)
    hit, uncertainty = errors <= 10, 1e3 * detector.to_data_frame()["uncertainty"]
    excess = hit.mean() - detector.confidence_.mean()
    ratio = np.sqrt(np.mean(errors**2) / np.mean(uncertainty**2))
    if motor_units:
        assert abs(excess) < 0.1 and 0.75 < ratio < 1.33
    else:
        assert excess > 0 and 0.4 < ratio < 1
        sure = detector.confidence_ > np.median(detector.confidence_)
        assert errors[sure].mean() < 0.8 * errors[~sure].mean()
    assert np.mean(errors < 2 * uncertainty) > 0.9


def test_components_plots_and_files(emg, tmp_path):
    detector = md.EMGOnsetDetector("mixture").fit(emg.raw)
    detector.save(tmp_path / "emg.h5")
    copy = md.read_emg_detector(tmp_path / "emg.h5")
    np.testing.assert_array_equal(copy.events_, detector.events_)
    assert copy.annotations_ == detector.annotations_
    components = copy.get_components()
    diffusive = components.get_data("diffusive forward")[0]
    assert np.median(diffusive[emg.events[:, 0] // 2 + 35]) > 5 * np.median(diffusive)
    assert len(copy.plot_components(tmin=1, tmax=5).axes) == 2
    assert copy.plot(tmin=1, tmax=5).axes[0].get_xlim() == pytest.approx(
        (1, 5), abs=0.01
    )
    assert len(copy.plot_bursts().axes[0].images[0].get_array()) == len(copy.events_)


def test_bad_input(emg):
    x = emg.raw.get_data()[0]
    for raw, message in (
        (as_raw([x, 0 * x], "ab"), "flat in 'b'"),
        (as_raw(np.r_[x, np.nan]), "NaN or infinite values in 'EMG'"),
        (as_raw(x[:300]), "too short"),
        (as_raw(x, kind="eeg"), "matches no good channel"),
        (emg.raw.copy().resample(50), "at least 100 Hz"),
    ):
        with pytest.raises(ValueError, match=message):
            md.find_emg_events(raw)
    with pytest.raises(ValueError, match="method must be one of"):
        md.find_emg_events(emg.raw, "teager")
    with pytest.raises(ValueError, match="Only method='mixture'"):
        md.EMGOnsetDetector().fit(emg.raw).get_components()


def test_rank_channels():
    data = np.random.default_rng(0).standard_normal((4, 400))
    data[:, 250:300] += np.array([[3], [0], [-9], [20]])
    info = mne.create_info(list("abcd"), 200, ["eeg", "grad", "mag", "eeg"])
    info["bads"] = ["d"]
    scales = np.array([[1e-6], [1e-11], [1e-14], [1e-6]])
    evoked = mne.EvokedArray((data + 50) * scales, info, tmin=-1)
    names, scores = md.rank_channels(evoked)
    assert names == ["c", "a", "b"]
    np.testing.assert_allclose(scores, np.sqrt([1 + 81 / 4, 1 + 9 / 4, 1]), rtol=0.15)
    with pytest.raises(ValueError, match="baseline"):
        md.rank_channels(evoked.crop(0))


def test_real_foot_movements(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg_emg_foot/dorsiflexion_raw.fif")
    assert 54 <= len(md.find_emg_events(raw)) <= 58


def test_real_reaction_times(data_dir):
    raw = mne.io.read_raw(data_dir / "emg_reaction_time/example_data.bdf")
    presses = mne.pick_events(mne.find_events(raw, mask=255), [100, 200])
    pairs = [("EXG1", "EXG2"), ("EXG3", "EXG4")]
    events = md.find_emg_events(raw, picks=pairs, confirm_events=presses)
    np.testing.assert_array_equal(100 * events[:, 2], presses[:, 2])
    delays = (presses[:, 0] - events[:, 0]) / 2048
    assert len(delays) == 16 and 0.05 < delays.min() and delays.max() < 0.25
    # On clear trials the trace jumps far beyond rest within 3 ms of first leaving it.
    errors = []
    for onset, _, code in events:
        x = np.subtract(*raw.get_data(pairs[code - 1], onset - 200, onset + 60))
        size = abs(x - x[100:160].mean()) / x[:160].std()
        leaves = 160 + np.argmax(size[160:] > 4)
        if size[leaves : leaves + 6].max() > 12:
            errors.append((leaves - 200) / 2048)
    assert len(errors) >= 4 and np.median(np.abs(errors)) <= 0.003
