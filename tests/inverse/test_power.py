"""Tests of induced power, against known changes and under the null."""

import mne
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close
from scipy.stats import binom

import mne_dynamics as md
from mne_dynamics.simulation import make_forward, make_info, simulate_evoked

SOURCE, BAND, CONTRAST = 20, dict(fmin=15, fmax=25), {2: 1, 1: -1}
TIMES = np.arange(-40, 60) / 100


@pytest.fixture(scope="module")
def scene():
    """Give a fit, 1200 trials of noise, and a topography as large as that."""
    info = make_info(meg=None, eeg="biosemi32", sfreq=100)
    forward = make_forward(info, grade=1)
    raw = simulate_evoked(forward, info, snr=0, n_trials=1600, rhythms=1, rng=0).raw
    noise = np.array(np.hsplit(raw.get_data(stop=120_000), 1200))
    inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(info), tol=1)
    gain = mne.convert_forward_solution(forward, True, True)["sol"]["data"][:, SOURCE]
    return (
        inverse.fit(raw.crop(0, 10)),
        noise,
        gain * noise.std() / gain.std(),
        raw.info,
    )


def as_epochs(data, info, codes=1, **metadata):
    events = np.column_stack(np.broadcast_arrays(np.arange(len(data)), 0, codes))
    table = pd.DataFrame(metadata) if metadata else None
    return mne.EpochsArray(data, info, events, TIMES[0], metadata=table)


def with_rhythm(scene, amplitudes, seed=0):
    """Add 20 Hz of random phase to 60 trials."""
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (60, 1))
    waves = amplitudes * np.sin(2 * np.pi * 20 * TIMES + phases)
    return scene[1][:60] + scene[2][:, None] * waves[:, None]


def test_a_fall_between_conditions_has_its_size_and_location(scene):
    codes = np.tile([1, 2], 30)
    data = with_rhythm(scene, 1 / codes[:, None])
    # Three trials with muscle, in the condition whose power falls.
    data[1:6:2] += (
        20 * data.std() * np.random.default_rng(0).normal(size=data[:3].shape)
    )
    epochs, test = as_epochs(data, scene[3], codes), scene[0].test_power
    change, p = test(epochs[6:], CONTRAST, rng=0, **BAND)
    assert change.data.argmin() == SOURCE and change.shape == p.shape == (84, 1)
    assert change.data.min() == pytest.approx(-6, abs=1) and p.data[SOURCE] < 0.01
    assert test(epochs, CONTRAST, rng=0, **BAND)[0].data.argmin() == SOURCE
    # Neither the unit nor the order of the channels matters.
    other = as_epochs(1e6 * data, scene[3], codes)[6:]
    other.reorder_channels(other.ch_names[::-1])
    assert_close(test(other, CONTRAST, rng=0, **BAND)[0].data, change.data, 1e-3)


def test_a_rise_over_the_baseline_is_timed(scene):
    epochs = as_epochs(with_rhythm(scene, 0.5 * (TIMES >= 0.4)), scene[3])
    options = dict(baseline=(None, -0.01), window=0.2, rng=0)
    change, p = scene[0].test_power(epochs, **BAND, **options)
    assert_close(change.times, np.array([0.095, 0.295, 0.495]), 1e-6)
    assert (p.data.min(axis=0) < 0.05).tolist() == [False, False, True]
    assert change.data[:, 2].argmax() == SOURCE


def test_power_follows_a_regressor_in_its_units(scene):
    load = np.random.default_rng(1).uniform(0, 4, 60)
    epochs = as_epochs(
        with_rhythm(scene, 10 ** (load[:, None] / 20)), scene[3], load=load
    )
    change, p = scene[0].test_power(epochs, "load", rng=0, **BAND)
    assert (
        change.data[SOURCE, 0] == pytest.approx(1, abs=0.15) and p.data[SOURCE] < 0.01
    )


@pytest.mark.parametrize("kind", ["noisy channel", "evoked response"])
def test_family_wise_error(scene, kind):
    (inverse, noise, topography, info), rng = scene, np.random.default_rng(0)
    least, codes, n_runs = [], np.repeat([1, 2], [30, 10]), 100
    continuous = np.hstack(noise)
    for seed in range(n_runs):
        # Trials start anywhere, or all runs would share the chance effects of the pool.
        starts = 200 * rng.choice(600, 40, replace=False) + rng.integers(100)
        data = continuous[:, starts[:, None] + np.arange(100)].swapaxes(0, 1)
        options = dict(contrast=CONTRAST)
        if kind == "noisy channel":
            data[30:, seed % 32] += 2 * noise[0].std() * rng.normal(size=(10, 100))
        else:
            data += np.outer(topography, np.sin(40 * np.pi * TIMES) * (TIMES > 0))
            options = dict(baseline=(None, 0))
        options |= dict(n_permutations=99, rng=seed, **BAND)
        least.append(
            inverse.test_power(as_epochs(data, info, codes), **options)[1].data.min()
        )
    for level in 0.05, 0.25:
        low, high = binom.ppf([0.005, 0.995], n_runs, [level / 2, level])
        assert low <= np.sum(np.array(least) <= level + 1e-9) <= high


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(fmin=2, fmax=4, window=0.2), "cannot resolve 2 to 4 Hz"),
        (dict(baseline=(-0.04, 0)), "baseline of 0.05 s cannot resolve"),
        (dict(fmin=40, fmax=80), "within that of the data"),
        (dict(fmin=20, fmax=10), "within that of the data"),
        (dict(window=2), "no longer than"),
        (dict(baseline=(0.3, None)), "overlaps the tested times"),
        (dict(baseline=(0,)), "pair of times"),
        (dict(contrast="error"), "alone has a regressor"),
        (dict(tmin=3), "No sample"),
        (dict(contrast=None), "compared with something"),
        (dict(contrast={1: 1, 3: -1}), "two trials or more"),
    ],
)
def test_what_cannot_be_tested(scene, options, message):
    epochs = as_epochs(scene[1][:21], scene[3], np.repeat([1, 2, 3], [10, 10, 1]))
    epochs.metadata = pd.DataFrame(dict(error=np.arange(21) == 3))
    with pytest.raises(ValueError, match=message):
        scene[0].test_power(epochs, **dict(contrast=CONTRAST, **BAND) | options)
