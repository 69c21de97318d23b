"""What other laboratories record, and that no short stretch decides the result."""

import mne
import numpy as np
import pytest
from scipy import ndimage, signal

import mne_dynamics as md
from mne_dynamics.simulation import score_onsets, simulate_emg

GAIT = dict(burst=(0.5, 0.8), rest=(0.12, 0.3))


def simulate(duration=40, **options):
    return simulate_emg(duration, **dict(motor_units=60, snr=20, rng=100) | options)


def as_raw(x, sfreq=1000, first_samp=0):
    return mne.io.RawArray(x[None], mne.create_info(["EMG"], sfreq, "emg"), first_samp)


def onsets(x, sfreq=1000, first_samp=0, **options):
    return md.find_emg_events(as_raw(x, sfreq, first_samp), **options)[:, 0]


def zero_phase(x, sfreq, cutoff, kind):
    return signal.sosfiltfilt(signal.butter(2, cutoff, kind, fs=sfreq, output="sos"), x)


def notched(x, sfreq=1000):
    return signal.filtfilt(*signal.iirnotch(50, 30, sfreq), x - x[0])


def with_crosstalk(x):
    return x + 0.02 * simulate(snr=40, rng=101).raw.get_data()[0] / 5e-6


# Options of the simulator, and a change to its signal in units of the noise.
CONDITIONS = {
    "dropouts": (dict(dropouts=0.1, hum=50), lambda x: (x + 500) * (x != 0)),
    "envelope": (dict(envelope=0.1), None),
    "envelope cut at rest": (dict(envelope=0.1), lambda x: np.maximum(x - 1.05, 0)),
    "tone": (dict(tone=12, snr=30, rest=(1, 2)), None),
    "motion": (dict(motion=400), None),
    "light presses": (dict(light=14, snr=46), None),
    "wandering hum": (dict(hum=60, wander=0.2), None),
    "noise step": (dict(noise_step=9), None),
    "single units": (dict(firing=20, snr=35), None),
    "250 Hz": (dict(sfreq=250, hum=50, heartbeat=20), None),
    "5 kHz": (dict(sfreq=5000, hum=50, heartbeat=20), None),
    "gait at 250 Hz": (dict(sfreq=250, **GAIT), None),
    "gait as an envelope": (dict(envelope=0.05, **GAIT), None),
    "cycling": (dict(burst=(0.25, 0.35), rest=(0.1, 0.15)), None),
    "holds": (dict(duration=200, burst=(40, 60), rest=(3, 5), snr=25), None),
    "few units": (dict(motor_units=4, burst=(0.5, 1)), None),
    "band-passed": (dict(snr=40), lambda x: zero_phase(x, 1000, (20, 450), "band")),
    "notched": (dict(snr=45), notched),
    "half-wave": (dict(), lambda x: np.maximum(x, 0)),
    "clipped": (dict(snr=35), lambda x: np.clip(x, -8, 8)),
    "quantised": (dict(snr=30), lambda x: np.round(x / 6)),
    "gated": (
        dict(snr=40, **GAIT),
        lambda x: x * (ndimage.maximum_filter1d(abs(x), 10) > 6),
    ),
    "crosstalk": (dict(snr=35), with_crosstalk),
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_conditions(name):
    options, change = CONDITIONS[name]
    simulation = simulate(**options)
    if change:
        simulation.raw.apply_function(lambda x: change(x / 5e-6), "emg")
    scores = score_onsets(md.find_emg_events(simulation.raw), simulation)
    assert scores["f1"] >= 0.95 and scores["error"] <= 0.015


@pytest.mark.parametrize("method", ["window_variance", "mixture"])
@pytest.mark.parametrize("name", ["envelope", "tone", "light presses", "noise step"])
def test_conditions_by_the_other_methods(name, method):
    simulation = simulate(**CONDITIONS[name][0])
    assert (
        score_onsets(md.find_emg_events(simulation.raw, method), simulation)["f1"] > 0.9
    )


def test_offsets_and_one_burst_across_a_dropout():
    simulation = simulate(**GAIT)
    x, middle = simulation.raw.get_data()[0], simulation.events[5, 0] + 200
    x[middle : middle + 40] = 0
    durations = md.EMGOnsetDetector().fit(as_raw(x)).annotations_.duration
    count = len(simulation.durations)
    np.testing.assert_allclose(durations[:count], simulation.durations, atol=0.04)


def test_a_slow_rise_is_not_taken_for_tone():
    simulation = simulate(burst=(2, 3), ramp=(0.5, 1), snr=30, motor_units=None)
    assert score_onsets(md.find_emg_events(simulation.raw), simulation, 0.1)["f1"] == 1


def test_a_contraction_that_swells_for_ten_seconds_is_no_drift_of_the_noise():
    x = np.random.default_rng(0).standard_normal(100_000)
    x[30_000:50_000] *= 10 ** np.hanning(20_000)
    np.testing.assert_allclose(onsets(x), [35_000], atol=4000)


def test_one_long_artefact_does_not_outweigh_weak_bursts():
    simulation = simulate(30, snr=7)
    x, truth = simulation.raw.get_data()[0], simulation.events[:, 0]
    x[10_000:13_000] *= 100
    far = truth[abs(truth - 11_500) > 2500]
    assert abs(onsets(x) - far[:, None]).min(axis=1).max() <= 50


def damaged(x, where):
    noise = np.random.default_rng(0).standard_normal(len(x))
    level = x[where.start]
    for values in (
        0 * x,
        level + 0.01 * (x - level),
        x + 1000 * np.std(np.diff(x)) * noise,
        level + x.std() * np.linspace(0, 1, len(x)),
    ):
        changed = x.copy()
        changed[where] = values[where]
        yield changed


def check_local(x, sfreq, starts):
    """Require the same onsets, to 2 ms, after cropping and away from damage.

    Damage takes data from the models of heart and rest, so a doubtful onset may move
    by twice its stated uncertainty.
    """
    detector = md.EMGOnsetDetector().fit(as_raw(x, sfreq))
    expected, tolerance = detector.events_[:, 0], 0.002 * sfreq
    spreads = 2 * sfreq * detector.to_data_frame()["uncertainty"].to_numpy()
    for k in (1, 17):
        np.testing.assert_allclose(onsets(x[k:-k], sfreq, k), expected, atol=tolerance)
    for start in starts:
        for changed in damaged(x, slice(start, start + sfreq)):
            found = onsets(changed, sfreq)
            far, kept = (
                abs(each - start - sfreq / 2) > 1.5 * sfreq
                for each in (found, expected)
            )
            errors = abs(found[far] - expected[kept])
            assert np.all(errors <= np.maximum(spreads[kept], tolerance))
            assert np.mean(errors <= tolerance) > 0.9


@pytest.mark.parametrize(
    "options",
    [dict(light=12, snr=40), dict(hum=50, heartbeat=20), GAIT, dict(envelope=0.1)],
)
def test_cropping_and_damage_change_nothing_elsewhere(options):
    check_local(simulate(30, **options).raw.get_data()[0], 1000, [14_000, 28_900])


@pytest.mark.parametrize(
    "change, options, cause",
    [
        (
            None,
            dict(min_snr=40),
            r"strongest burst has 2\d.\d dB, less than min_snr=40",
        ),
        (None, dict(min_duration=20), "shorter than min_duration=20"),
        (None, dict(max_duration=0.5), "varies by 1. dB.*raise max_duration"),
        (lambda x: x[5000:8000], dict(), "either rests or never relaxes"),
        (lambda x: x[5000:13_000], dict(), "already under way"),
    ],
)
def test_a_silent_channel_names_its_cause(change, options, cause):
    snr = 13 if "max_duration" in options else 22
    raw = simulate(16, snr=snr, onsets=np.array([4.0]), burst=(6, 6)).raw
    x = raw.get_data()[0]
    with pytest.warns(RuntimeWarning, match=f"in 'EMG': .*{cause}"):
        assert not len(onsets(change(x) if change else x, **options))


def test_an_envelope_can_be_declared():
    simulation = simulate(20)
    smooth = zero_phase(abs(simulation.raw.get_data()[0]), 1000, 40, "low")
    events = md.find_emg_events(as_raw(smooth), envelope={"EMG": True})
    assert score_onsets(events, simulation)["f1"] == 1
    with pytest.raises(ValueError, match="envelope must be one of"):
        onsets(smooth, envelope="yes")


def variants(x, sfreq):
    """Give a real recording as other equipment would have stored it."""
    fast = signal.sosfilt(
        signal.butter(2, 20, "high", fs=sfreq, output="sos"), x - x[0]
    )
    noise, times = np.median(abs(fast)) / 0.67, np.arange(len(x)) / sfreq
    yield zero_phase(x, sfreq, (20, min(450, 0.45 * sfreq)), "band")
    yield notched(x, sfreq)
    yield abs(fast)
    yield np.round(fast / noise / 4)
    yield np.clip(fast, -30 * noise, 30 * noise)
    yield np.sqrt(ndimage.uniform_filter1d(fast**2, sfreq // 20))
    yield x + 100 * noise * np.sin(2 * np.pi * (50 * times + 0.15 * np.sin(times / 3)))


def test_real_hand_as_others_would_record_it(data_dir):
    raw = mne.io.read_raw(data_dir / "emg_reaction_time/example_data.bdf")
    x = np.subtract(*raw.get_data(["EXG3", "EXG4"]))
    presses = mne.pick_events(mne.find_events(raw, mask=255), 200)
    expected = onsets(x, 2048, confirm_events=presses) / 2048
    stored = [(y, 2048) for y in variants(x, 2048)]
    stored += [(signal.resample_poly(x - x[0], r, 2048), r) for r in (256, 5120)]
    for y, sfreq in stored:
        found = onsets(y, sfreq) / sfreq
        errors = abs(found - expected[:, None]).min(axis=1)
        assert errors.max() < 0.1 and np.median(errors) < 0.025 and len(found) < 15
    check_local(x, 2048, [60_000])


def test_real_foot_as_others_would_record_it(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg_emg_foot/dorsiflexion_raw.fif")
    x = raw.get_data("EMG")[0]
    expected = onsets(x, 250)
    for y in variants(x, 250):
        found = onsets(y, 250)
        assert abs(found - expected[:, None]).min(axis=1).max() < 0.6 * 250
        assert len(found) <= 63
    # The baseline rises with each movement, which in epochs resembles an envelope.
    epochs = mne.Epochs(raw, md.find_emg_events(raw), tmin=-1.5, tmax=2, baseline=None)
    assert md.EMGOnsetDetector().fit(epochs).to_data_frame()["epoch"].nunique() == 56


@pytest.mark.parametrize("fill", ["zero", "hold", "line"])
def test_dropouts_after_every_burst(fill):
    starts = np.arange(1, 20, 2)
    simulation = simulate(21, sfreq=2000, onsets=starts, snr=14, motor_units=None)
    x = simulation.raw.get_data()[0] + 1e-3
    for a in 2000 * starts + 1600:
        fills = dict(zero=0, hold=x[a], line=np.linspace(x[a], x[a + 1200], 1200))
        x[a : a + 1200] = fills[fill]
    np.testing.assert_allclose(onsets(x, 2000) / 2000, starts, atol=0.02)


@pytest.mark.parametrize("freq, delay", [(3, -100), (10, 40)])
def test_artefacts_at_the_pace_of_a_heart(freq, delay):
    """They are neither beats to subtract, nor the rises of an envelope."""
    starts = np.arange(1, 29, 0.9)
    simulation = simulate(30, onsets=starts, snr=15, burst=(0.3, 0.4))
    x = simulation.raw.get_data()[0] / 5e-6
    swing = 400 * np.hanning(200) * np.sin(2 * np.pi * freq * np.arange(200) / 1000)
    for start in simulation.events[:, 0] + delay:
        x[start : start + 200] += swing
    np.testing.assert_allclose(onsets(x), simulation.events[:, 0], atol=25)


def test_a_spike_shortly_before_a_movement_is_not_its_onset():
    simulation = simulate(20, snr=40, motor_units=None)
    x = simulation.raw.get_data()[0] / 5e-6
    for start in simulation.events[:, 0] - 40:
        x[start : start + 6] += 20 * np.array([0.3, 1, 0.2, -1, -0.6, 0.1])
    np.testing.assert_allclose(onsets(x), simulation.events[:, 0], atol=5)


@pytest.mark.parametrize(
    "options, tmin", [(dict(tone=10, snr=30), -0.15), (dict(motion=400), -0.3)]
)
def test_short_epochs_agree_with_raw_under_disturbances(options, tmin):
    simulation = simulate(rest=(1.5, 2.5), motor_units=None, **options)
    epochs = mne.Epochs(simulation.raw, simulation.events, tmin=tmin, tmax=-2 * tmin)
    errors = abs(md.find_emg_events(epochs) - md.find_emg_events(simulation.raw))[:, 0]
    assert np.mean(errors <= 5) > 0.9 and errors.max() <= 10
