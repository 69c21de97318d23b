"""Sleep recorders, stimulation, tremor, grids, and honest uncertainties."""

import pickle
import tracemalloc

import mne
import numpy as np
import pytest
from scipy import signal

import mne_dynamics as md
from mne_dynamics.simulation import score_onsets, simulate_emg


def as_raw(x, sfreq):
    x = np.atleast_2d(x)
    return mne.io.RawArray(x, mne.create_info(len(x), sfreq, "emg"))


def errors(events, truth):
    """Give the error of the onset that is nearest to each true one, and its row."""
    rows = abs(events[:, :1] - truth).argmin(axis=0)
    return events[rows, 0] - truth, rows


def faster(x, factor, way):
    times = np.arange(round(len(x) * factor)) / factor
    if way == "resampled":
        return mne.filter.resample(x, factor, npad=0)
    return x[times.astype(int)] if way == "held" else np.interp(times, range(len(x)), x)


def in_8_bits(x):
    x = signal.sosfiltfilt(signal.butter(4, 0.47, output="sos"), x)
    return np.round(30 * x / x.std())


@pytest.mark.parametrize(
    "sfreq, change",
    [
        (100, None),
        (128, None),
        (128, in_8_bits),
        (200, lambda x: signal.sosfilt(signal.butter(4, 0.35, output="sos"), x)),
        (200, lambda x: signal.lfilter(*signal.butter(4, (0.25, 0.35), "band"), x)),
        (250, lambda x: faster(x[::2], 2, "held")),
        (512, lambda x: faster(x[:90_000], 5.12, "held")),
        (500, lambda x: faster(x[::5], 5, "interpolated")),
        (512, lambda x: faster(x[::4], 4, "resampled")),
    ],
)
def test_a_quarter_of_an_hour_of_rest(sfreq, change):
    x = np.random.default_rng(7).standard_normal(900 * sfreq)
    with pytest.warns(RuntimeWarning, match="No burst stands out"):
        assert not len(md.find_emg_events(as_raw(change(x) if change else x, sfreq)))


@pytest.mark.parametrize("way", ["resampled", "held", "interpolated"])
@pytest.mark.parametrize("factor", [2, 5.12])
def test_an_upsampled_channel(way, factor):
    simulation = simulate_emg(40, sfreq=200, snr=30, rng=0)
    x, sfreq = faster(simulation.raw.get_data()[0], factor, way), 200 * factor
    events = md.find_emg_events(as_raw(x, sfreq))
    late = errors(events, factor * simulation.events[:, 0])[0] / sfreq
    assert len(events) == len(late) and np.quantile(abs(late), 0.9) < 0.012


def test_a_held_channel_is_read_in_step():
    x = simulate_emg(20, sfreq=125, snr=30, rng=0).raw.get_data()[0].repeat(2)
    odd, even = (md.find_emg_events(as_raw(x, 250).crop(k / 250)) for k in (1, 2))
    np.testing.assert_array_equal(odd, even)


def stimulated(sfreq, latency, height, tail, period=2.5):
    """Put a spike, whose opposite tail decays in so many seconds, before each burst."""
    starts = np.arange(2.0, 30, period)
    starts += np.random.default_rng(0).uniform(0, 0.1, len(starts))
    simulation = simulate_emg(32, sfreq=sfreq, snr=25, onsets=starts, rng=0)
    spikes = np.zeros(32 * sfreq)
    spikes[simulation.events[:, 0] - round(latency * sfreq)] = 5e-6 * height
    spikes -= signal.lfilter([0, 0.1], [1, -np.exp(-1 / tail / sfreq)], spikes)
    return as_raw(simulation.raw.get_data() + spikes, sfreq), simulation.events[:, 0]


@pytest.mark.parametrize("sfreq", [1000, 2000, 5000])
@pytest.mark.parametrize(
    "latency, height, tail",
    [(0.03, 100, 0.001), (0.05, 400, 0.002), (0.08, 400, 0.02), (0.15, 4000, 0.005)],
)
def test_a_stimulus_is_not_the_onset(sfreq, latency, height, tail):
    raw, truth = stimulated(sfreq, latency, height, tail)
    late = (md.find_emg_events(raw)[:, 0] - truth) / sfreq
    assert np.mean(abs(late) < 0.012) > 0.9 and late.min() > -latency / 2


@pytest.mark.parametrize("sfreq, tail", [(500, 0.01), (1000, 0.015), (2000, 0.03)])
def test_an_amplifier_that_recovers_is_not_the_onset(sfreq, tail):
    raw, truth = stimulated(sfreq, 0.08, 0, tail)
    jumps = np.zeros(raw.n_times)
    jumps[truth - round(0.08 * sfreq)] = 2e-3
    x = raw.get_data() + signal.lfilter([1], [1, -np.exp(-1 / tail / sfreq)], jumps)
    late = (md.find_emg_events(as_raw(x, sfreq))[:, 0] - truth) / sfreq
    assert abs(late).max() < 0.02


def test_stimuli_at_the_pace_of_a_heart_do_not_hide_their_bursts():
    raw, truth = stimulated(250, 0.06, 400, 0.002, period=1)
    raw.apply_function(lambda x: np.convolve(x, [0.5, 0.5])[:-1], "emg")
    np.testing.assert_allclose(md.find_emg_events(raw)[:, 0], truth, atol=4)


@pytest.mark.parametrize("seed", range(4))
def test_pulses_at_the_pace_of_a_heart_are_not_subtracted_as_beats(seed):
    starts = np.arange(2, 58, 1.5) + np.random.default_rng(seed).uniform(0, 0.5, 38)
    simulation = simulate_emg(60, sfreq=2048, snr=25, onsets=starts, rng=seed)
    x = simulation.raw.get_data()[0]
    x[simulation.events[:, :1] - np.arange(113, 124)] += 0.01
    assert score_onsets(md.find_emg_events(as_raw(x, 2048)), simulation)["f1"] == 1


def tremor(freq, duty, sfreq=1000):
    starts, burst = np.arange(2, 20, 1 / freq), (duty / freq, duty / freq)
    options = dict(snr=22, burst=burst, ramp=(0.005, 0.005), rng=0)
    return simulate_emg(22, sfreq=sfreq, onsets=starts, **options)


@pytest.mark.parametrize("freq", [4, 7, 8])
def test_a_tremor_is_counted(freq):
    simulation = tremor(freq, 0.4)
    assert score_onsets(md.find_emg_events(simulation.raw), simulation)["f1"] > 0.98


@pytest.mark.parametrize(
    "freq, duty, sfreq", [(8, 0.6, 1000), (12, 0.4, 1000), (8, 0.4, 250)]
)
def test_a_tremor_that_cannot_be_parted_is_named(freq, duty, sfreq):
    raw = tremor(freq, duty, sfreq).raw
    with pytest.warns(RuntimeWarning, match=f"recur at about {freq} Hz in 'EMG'"):
        md.find_emg_events(raw)
    assert len(md.find_emg_events(raw, min_interval=0.3)) == 1


def test_a_grid_keeps_its_true_onsets(tmp_path):
    x = simulate_emg(8, snr=30, onsets=np.array([2, 5]), rng=0).raw.get_data()
    raw, alone = as_raw(x.repeat(16, 0), 1000), md.find_emg_events(as_raw(x, 1000))
    truth = alone[:, 0].repeat(16)
    with pytest.warns(RuntimeWarning, match="15 ms late.*event_repeated='keep'"):
        shifted = md.find_emg_events(raw)
    np.testing.assert_array_equal(shifted[:, 0], truth + np.tile(range(16), 2))
    detector = md.EMGOnsetDetector().fit(raw)
    np.testing.assert_allclose(detector.annotations_.onset, truth / 1000)
    np.testing.assert_array_equal(detector.get_movement_events(), alone)
    detector.set_params(event_repeated="keep").fit(raw).save(tmp_path / "emg.h5")
    again = md.read_emg_detector(tmp_path / "emg.h5")
    again.set_annotations(again.annotations_)
    np.testing.assert_array_equal(again.events_[:, 0], truth)
    with pytest.raises(ValueError, match="event_repeated must be one of"):
        md.find_emg_events(raw, event_repeated="merge")


def test_memory_does_not_grow_with_the_channels(tmp_path):
    x = simulate_emg(300, snr=20, hum=50, rest=(3, 5), rng=0).raw.get_data()
    raw = as_raw(x * np.arange(1, 7)[:, None], 1000)
    tracemalloc.start()
    detector = md.EMGOnsetDetector().fit(raw)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * x.nbytes
    # The signals, which are then in a file, are each channel's own.
    detector.save(tmp_path / "emg.h5")
    copies = (
        md.read_emg_detector(tmp_path / "emg.h5"),
        pickle.loads(pickle.dumps(detector)),
    )
    for each in (detector, *copies):
        sizes = each.to_data_frame().groupby("channel")["rms"].median()
        np.testing.assert_allclose(sizes / sizes.iloc[0], range(1, 7), rtol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        dict(snr=10),
        dict(snr=20, envelope=0.1),
        dict(snr=30, tone=10),
        dict(snr=20, sfreq=250),
        dict(snr=30, burst=(1, 1.5), ramp=(0.2, 0.5)),
    ],
)
def test_onsets_lie_within_two_uncertainties(options):
    simulation = simulate_emg(150, motor_units=60, rng=5, **options)
    detector = md.EMGOnsetDetector().fit(simulation.raw)
    late, rows = errors(detector.events_, simulation.events[:, 0])
    spreads = detector.to_data_frame()["uncertainty"].to_numpy()[rows]
    ratios = abs(late) / simulation.raw.info["sfreq"] / spreads
    assert np.mean(ratios <= 2) >= 0.9 and np.mean(ratios) > 0.15


def test_soft_real_onsets_in_short_epochs(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg_emg_foot/dorsiflexion_raw.fif")
    epochs = mne.Epochs(raw, md.find_emg_events(raw), tmin=-0.5, tmax=1)
    table = md.EMGOnsetDetector().fit(epochs).to_data_frame()
    assert len(table) == 56 and table["uncertainty"].median() < 0.1
    assert np.mean(abs(table["onset"]) <= 2 * table["uncertainty"]) >= 0.9
    assert np.sum(abs(table["onset"]) <= 0.005) >= 24


def test_real_onsets_stay_when_the_recording_is_cropped(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg_emg_foot/dorsiflexion_raw.fif")
    expected = md.find_emg_events(raw)[:, 0]
    for k in (3, 20):
        found = md.find_emg_events(raw.copy().crop(k / 250))[:, 0]
        assert np.sum(abs(found - expected) <= 1) >= 54
