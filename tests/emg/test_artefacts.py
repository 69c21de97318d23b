"""Repeating artefacts, runs with their own gains, and single lost samples."""

import tracemalloc

import mne
import numpy as np
import pytest
from scipy import signal

import mne_dynamics as md
from mne_dynamics.emg._cleaning.gaps import fill_lost_samples
from mne_dynamics.emg._cleaning.periodic import _find_period, remove_periodic
from mne_dynamics.emg._cleaning.templates import fit_repetitions
from mne_dynamics.emg._trace import Trace, median
from mne_dynamics.simulation import score_onsets, simulate_emg

NOISE = 5e-6


def simulate(duration=40, **options):
    options = dict(snr=20, motor_units=60, rest=(1, 2), rng=11) | options
    return simulate_emg(duration, **options)


def as_raw(x, sfreq=1000):
    x = np.atleast_2d(x)
    return mne.io.RawArray(x, mne.create_info(len(x), sfreq, "emg"))


def check(inst, simulation, **options):
    scores = score_onsets(md.find_emg_events(inst, **options), simulation)
    assert scores["f1"] > 0.97 and scores["error"] <= 0.008


def scanner(n_times, sfreq, rate, height):
    """Repeat a waveform of 40 ms, at times that fall between the samples."""
    fine, rng = 10 * sfreq, np.random.default_rng(0)
    band = signal.butter(4, (60, 300), "band", fs=fine, output="sos")
    wave = signal.sosfilt(band, rng.standard_normal(fine // 25)) * np.hanning(
        fine // 25
    )
    slices = np.zeros(10 * n_times)
    slices[np.arange(0, len(slices), fine / rate).astype(int)] = NOISE * height
    return signal.oaconvolve(slices, wave / wave.std())[: len(slices) : 10]


@pytest.mark.parametrize(
    "rate, height, options",
    [
        (12, 12, {}),
        (7.3, 4, {}),
        (13.7, 60, {}),
        (2, 12, {}),
        (17, 30, dict(sfreq=5000)),
        (12.3, 12, dict(hum=50, heartbeat=20)),
    ],
)
def test_a_scanner_is_no_movement(rate, height, options):
    simulation, sfreq = simulate(**options), options.get("sfreq", 1000)
    x = simulation.raw.get_data()[0]
    check(as_raw(x + scanner(len(x), sfreq, rate, height), sfreq), simulation)


def test_a_scanner_that_starts_late_and_in_epochs():
    simulation = simulate()
    x = simulation.raw.get_data()[0]
    x[10_000:] += scanner(30_000, 1000, 9, 12)
    check(as_raw(x), simulation)
    check(mne.Epochs(as_raw(x), simulation.events, tmin=-0.5, tmax=1), simulation)


def test_a_scanner_alone_is_named():
    x = NOISE * np.random.default_rng(0).standard_normal(20_000)
    with pytest.warns(RuntimeWarning, match="artefact at 10 Hz was subtracted"):
        assert not len(md.find_emg_events(as_raw(x + scanner(len(x), 1000, 10, 12))))


def test_a_heart_gives_its_own_period_and_is_dismissed_on_an_excerpt():
    rng, t = np.random.default_rng(0), np.arange(-60, 61)
    x = rng.standard_normal(1_500_000, np.float32)
    beats = np.cumsum(rng.integers(790, 811, 1800))
    x[beats[:, None] + t] += 8 * np.cos(t / 8) * np.exp(-((t / 35) ** 2))
    trace = Trace(x, np.array([0, len(x)]), sfreq=1000)
    assert _find_period(trace)[0] == pytest.approx(800, abs=20)
    tracemalloc.start()
    assert remove_periodic(trace) is trace
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * x.nbytes


def test_a_scanner_that_runs_only_at_the_end_of_a_long_recording():
    simulation = simulate(200)
    x = simulation.raw.get_data()[0]
    x[140_000:] += scanner(60_000, 1000, 9, 12)
    check(as_raw(x), simulation)


@pytest.mark.parametrize("count", [1, 2, 7, 8])
def test_the_median_is_numpys(count):
    shapes = np.random.default_rng(count).standard_normal((count, 5))
    np.testing.assert_array_equal(median(shapes), np.median(shapes, axis=0))


def test_identical_long_bursts_are_no_artefact():
    rng = np.random.default_rng(0)
    cycle = np.r_[np.zeros(700), 10 * rng.standard_normal(300)]
    events = md.find_emg_events(
        as_raw(np.tile(cycle, 20) + rng.standard_normal(20_000))
    )
    np.testing.assert_allclose(events[:, 0], np.arange(700, 20_000, 1000), atol=5)


def test_a_direct_response_to_each_stimulus_is_subtracted():
    simulation, rng = simulate(snr=25, rest=(0.5, 1.5)), np.random.default_rng(0)
    x = simulation.raw.get_data()[0]
    wave = np.r_[400, np.zeros(4), 200 * np.sin(np.linspace(0, 2 * np.pi, 13))]
    for onset in simulation.events[:, 0]:
        x[onset - rng.integers(50, 80) + np.arange(len(wave))] += NOISE * wave
    check(as_raw(x), simulation)


def test_repetitions_are_fitted_beside_a_burst():
    rng, t = np.random.default_rng(0), np.linspace(-3, 3, 81)
    sizes, widths = rng.uniform([[20], [0.9]], [[40], [1.1]], (2, 100))[..., None]
    truth = sizes * np.cos(4 * t) * np.exp(-((t / widths) ** 2))
    shapes = truth + rng.standard_normal(truth.shape)
    shapes[:20, 45:] += 100 * rng.standard_normal((20, 36))
    errors = (fit_repetitions(shapes) - truth)[:, :40]
    # Least squares would spread the burst back to before its onset.
    assert errors[:20].std() < 1 and errors[20:].std() < 0.5


@pytest.mark.parametrize("gains", [(1, 10), (30, 1), (1, 0.1, 5)])
def test_runs_with_different_gains(gains):
    simulation = simulate(20 * len(gains), heartbeat=20)
    parts = np.split(simulation.raw.get_data()[0], len(gains))
    runs = [as_raw(gain * x) for gain, x in zip(gains, parts, strict=True)]
    check(raw := mne.concatenate_raws(runs), simulation)
    # Each run has its own SNR, and amplitudes stay in the unit of the recording.
    table = md.EMGOnsetDetector().fit(raw).to_data_frame()
    medians = table[["snr", "rms"]].groupby(table["onset"] // 20).median()
    np.testing.assert_allclose(medians["snr"], 20, atol=1.5)
    np.testing.assert_allclose(medians["rms"] / np.array(gains), 10 * NOISE, rtol=0.15)


def test_a_change_of_gain_that_is_not_marked():
    simulation = simulate(60)
    x = simulation.raw.get_data()[0]
    x[30_000:] *= 10
    check(as_raw(x), simulation)


@pytest.mark.parametrize("sfreq, length", [(250, 1), (1000, 3), (2000, 1)])
@pytest.mark.parametrize("offset", [0.02, -2e-4])
def test_lost_samples_stored_as_zero(sfreq, length, offset):
    simulation, rng = simulate(sfreq=sfreq), np.random.default_rng(0)
    x = simulation.raw.get_data()[0] + offset
    x[rng.integers(len(x) - length, size=(80, 1)) + np.arange(length)] = 0
    check(as_raw(x, sfreq), simulation)
    np.testing.assert_array_equal(raw := as_raw(x, sfreq).get_data()[0], x)
    assert np.all(abs(fill_lost_samples(raw, sfreq)) > 0) and not raw.all()


def test_lost_samples_in_one_electrode_and_under_a_baseline():
    simulation, rng = simulate(sfreq=250), np.random.default_rng(0)
    x = simulation.raw.get_data()[0] + 0.02
    x[rng.integers(len(x), size=40)] = 0
    raw = as_raw([x, 0.01 + 1e-6 * rng.standard_normal(len(x))], 250)
    check(raw, simulation, picks=[("0", "1")])
    check(mne.Epochs(raw, simulation.events, tmin=-0.5, tmax=1), simulation, picks="0")


def test_true_zeros_are_not_filled():
    x = simulate(10).raw.get_data()[0] / NOISE
    for stored in (x, np.round(x / 4), np.maximum(x, 0), np.clip(x, -8, 8)):
        np.testing.assert_array_equal(fill_lost_samples(stored, 1000), stored)
