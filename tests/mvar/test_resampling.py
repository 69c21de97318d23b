"""The coverage of confidence bands, and the error rate of a comparison."""

import tracemalloc

import mne
import numpy as np
import pytest
from helpers import assert_close
from scipy.signal import lfilter

import mne_dynamics as md
from mne_dynamics._ar.autoregression import Process
from mne_dynamics._ar.lags import TrialSums, lag_sums
from mne_dynamics.mvar._measures import MEASURES, measure
from mne_dynamics.mvar._sample import Sample
from mne_dynamics.mvar._space import make_space
from mne_dynamics.simulation import simulate_chain

FREQS = np.array([4, 12, 24, 40])


def trials(count, seed, picks="abc"):
    x = simulate_chain(count / 2, rng=seed)[0].get_data(list(picks))
    return x.reshape(len(x), count, 50).swapaxes(0, 1)


def compare(a, b, method="pdc", model=None, **options):
    options = dict(freqs=FREQS, n_permutations=39, sfreq=100, rng=0) | options
    found = md.compare_connectivity(model or md.MVAR(2), a, b, method, **options)
    return [each.get_data("dense") for each in found]


def test_sums_of_parts():
    x = np.random.default_rng(0).standard_normal((41, 5, 3))
    for found, expected in (
        (TrialSums([x], 3).sums(np.array([4, 0, 4])), lag_sums([x[:, [4, 0, 4]]], 3)),
        (Sample([x], 3, 0, np.eye(3), 100).cut(7).sums()[0], lag_sums([x], 3)),
        (lag_sums([x], 3).select(3, [3, 2, 1, 0]), lag_sums([x[::-1]], 3)),
    ):
        assert_close(found.centered(), expected.centered(), 1e-12)


@pytest.mark.parametrize("method", MEASURES)
def test_bands_cover(method):
    true = Process(simulate_chain(1)[1][:, :3, :3], 1e-12 * np.eye(3), np.zeros(3))
    space = make_space(true.autocovariances(0)[0], ["eeg"] * 3, None)
    truth = measure(method, true.transformed(space.unmixing), space, FREQS / 100, 100).T
    truth, covered = abs(truth) if method == "csd" else truth, []
    truth[abs(truth) < 1e-8 * truth.max()] = 0
    for seed in range(10):
        x = trials(40, seed)
        options = dict(freqs=FREQS, level=0.8, n_resamples=30, rng=seed)
        bands = md.MVAR(2).fit(x, sfreq=100).confidence_bands(x, method, **options)
        lower, upper = (each.get_data("dense") for each in bands)
        covered.append(((lower <= truth) & (truth <= upper))[~np.eye(3, dtype=bool)])
    assert 0.68 < np.mean(covered) < 0.93


def test_bands_in_a_plot():
    raw = simulate_chain(20, rng=0)[0]
    model = md.MVAR(2).fit(raw)
    bands = model.confidence_bands(raw, "pdc", freqs=FREQS, n_resamples=40, rng=0)
    ax = model.plot_connectivity(bands=bands, picks=["a", "b"]).axes[1]
    lower, upper = (each.get_data("dense")[0, 1] for each in bands)
    assert np.all((lower < ax.lines[0].get_ydata()) & (ax.lines[0].get_ydata() < upper))
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*lower, *upper}
    with pytest.raises(ValueError, match="confidence_bands for 'dtf'"):
        model.plot_connectivity("dtf", bands=bands)
    with pytest.raises(ValueError, match="n_resamples must be at least 100"):
        model.confidence_bands(raw, "pdc", level=0.99, n_resamples=50)
    with pytest.raises(ValueError, match="too short for a bootstrap"):
        model.confidence_bands(raw.copy().crop(0, 0.35), "pdc")


def test_comparison_keeps_its_error_rate(monkeypatch):
    monkeypatch.setattr("mne_dynamics._stats.permutation._N_PILOT", 20)
    least = [
        compare(3 * trials(30, seed), trials(90, 100 + seed), rng=seed)[1].min()
        for seed in range(32)
    ]
    # Taking the larger of two spreads leans the p-values upwards from a mean of 0.5.
    assert np.mean(np.array(least) <= 0.05) <= 0.125 and 0.45 < np.mean(least) < 0.8


@pytest.mark.parametrize("method", ["pdc", "gc", "csd", "imcoh"])
def test_comparison_finds_a_lost_link(method):
    a, b = trials(30, 0, "abd"), trials(90, 1, "abd")
    b[:, 1] = b[::-1, 1].copy()
    difference, pvalues = compare(a, b, method, freqs=[0, 10])
    each = [
        md.MVAR(2).fit(x, sfreq=100).connectivity(method, freqs=[0, 10]) for x in (a, b)
    ]
    assert_close(difference, each[0].get_data("dense") - each[1].get_data("dense"))
    assert pvalues[0, 1, 1] == 1 / 40 and pvalues[2].min() > 0.05
    assert np.all(pvalues[[0, 1, 2], [0, 1, 2]] == 1)


@pytest.mark.parametrize("method", [each for each in MEASURES if each != "csd"])
@pytest.mark.parametrize("kinds", [["eeg"] * 3, ["eeg", "emg", "eeg"]])
def test_a_larger_channel_is_no_difference(method, kinds):
    info, model = mne.create_info(3, 100, kinds), md.MVAR(2, picks="all")
    a, b = (mne.EpochsArray(trials(30, 0) * np.c_[[1, k, 1]], info) for k in (1, 3))
    difference, pvalues = compare(a, b, method, model, sfreq=None)
    each = [model.fit(x).connectivity(method, freqs=FREQS) for x in (a, b)]
    expected = each[0].get_data("dense") - each[1].get_data("dense")
    np.testing.assert_allclose(difference, expected, atol=1e-9)
    assert pvalues.min() > 0.5


@pytest.mark.parametrize("method", ["coh", "gc"])
def test_a_rhythm_that_changes_channel_is_no_difference(method):
    """Of ten runs, 5% exceed two once in 90 times."""
    false = 0
    for rng in np.random.default_rng(0).spawn(10):
        x = rng.standard_normal((2, 30, 3, 228))
        for k in range(2):
            x[k, :, k] = lfilter([1], [1, -1.7, 0.9], x[k, :, k])
        false += compare(*x[..., 100:], method)[1].min() <= 0.05
    assert false <= 2


def test_a_larger_condition_of_deficient_rank():
    x = trials(30, 0, "abcd")
    x -= x.mean(axis=1, keepdims=True)
    difference, pvalues = compare(x, 3 * x, "coh")
    assert abs(difference).max() < 1e-9 and pvalues.min() == 1
    assert compare(x, 3 * x, "csd")[1].min() == 1 / 40


def test_comparison_counts_a_subtracted_average(monkeypatch):
    a, b, model = trials(4, 0), trials(30, 1), md.MVAR(2, subtract_evoked=True)
    sizes = []

    def spy(blocks, order):
        sizes.extend(x.shape[1] for x in blocks)
        return TrialSums(blocks, order)

    monkeypatch.setattr("mne_dynamics.mvar._compare.TrialSums", spy)
    difference = compare(a, b, "gc", model)[0]
    each = [model.fit(x, sfreq=100).connectivity("gc", freqs=FREQS) for x in (a, b)]
    assert_close(difference, each[0].get_data("dense") - each[1].get_data("dense"))
    assert sizes == [3, 29]


@pytest.mark.parametrize("job", ["links", "bands", "comparison"])
def test_memory_is_linear_in_the_trials(job, monkeypatch):
    monkeypatch.setattr("mne_dynamics._stats.permutation._N_PILOT", 8)
    rng, peaks = np.random.default_rng(0), []
    for count in 20, 1000, 2000:  # the first pays for imports
        x = rng.laplace(size=(count, 2, 12))
        model = md.MVAR(1).fit(x, sfreq=100)
        tracemalloc.start()
        if job == "links":
            model.test_links(x)
        elif job == "bands":
            model.confidence_bands(x, "pdc", freqs=[10], n_resamples=20, rng=0)
        else:
            compare(x[::2], x[1::2], model=model)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2.3 * peaks[1]


def test_comparison_of_epochs():
    info = mne.create_info(list("abc"), 100, "eeg")
    a, b = (mne.EpochsArray(trials(20, seed), info) for seed in (0, 1))
    model = md.MVAR()
    expected = compare(a.get_data(), b.get_data())
    found = compare(a, b.copy().reorder_channels(list("cab")), model=model, sfreq=None)
    assert_close(found, expected)
    assert not hasattr(model, "coef_")
    with pytest.raises(ValueError, match="one length"):
        compare(a, b.copy().crop(0.1), sfreq=None)
    with pytest.raises(TypeError, match="must be trials"):
        compare(a, simulate_chain(5)[0], sfreq=None)
    with pytest.warns(RuntimeWarning, match="too few permutations"):
        compare(a[:3], b[:3], sfreq=None)
    response = mne.EpochsArray(a.get_data() + 5e-6 * (np.arange(50) > 25), info)
    with pytest.warns(RuntimeWarning, match="evoked.*subtract_evoked=True"):
        compare(response, b, sfreq=None)
    b.info["bads"] = ["c"]
    with pytest.raises(
        ValueError, match="Only one condition has the good channels 'c'"
    ):
        compare(a, b, sfreq=None)
