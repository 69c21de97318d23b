"""Contrasts, p-values and intervals, and their error rates."""

import mne
import numpy as np
import pytest
from helpers import around, assert_close
from scipy.spatial.distance import cdist
from scipy.stats import binom
from sklearn.base import clone

import mne_dynamics as md
from mne_dynamics.inverse._results import statistic
from mne_dynamics.inverse._results.statistic import best_peaks, make_peaks
from mne_dynamics.simulation import make_forward, simulate_evoked

NAMES = {"tone/left": 1, "tone/right": 2, "flash": 3}


def as_epochs(data, info, codes, names=None):
    events = np.column_stack([np.arange(len(data)), [0] * len(data), codes])
    return mne.EpochsArray(data, info, events, -0.2, names, baseline=(None, 0))


@pytest.fixture(scope="module")
def study(forward, info, noise_cov):
    """Fit a response that is 1.4 times as large for 20 trials as for 40, and none."""
    options = dict(n_patches=1, radius=0, n_trials=80, rng=2)
    sim, noise = (simulate_evoked(forward, info, snr=s, **options) for s in (3, 0))
    codes, noise = np.repeat([1, 2, 3], [20, 40, 20]), noise.epochs.get_data()
    sizes = np.array([0, 1.4, 1, 0])[codes, None, None]
    data = noise + sizes * (sim.epochs.get_data() - noise)
    epochs = as_epochs(data, info, codes, NAMES)
    return sim, epochs, md.KalmanEMInverse(forward, noise_cov).fit(epochs)


def test_tags_and_contrasts(study):
    inverse = study[2]

    def get(condition, output="current"):
        return inverse.get_response(condition, pick_ori="normal", output=output).data

    left, right, flash = map(get, NAMES)
    assert_close(get("tone"), (left + 2 * right) / 3)
    assert_close(get(["left", 3]), (left + flash) / 2)
    assert_close(get(np.array([1, 2])), get("tone"))
    assert_close(get({"tone": 1, "flash": -2}), get("tone") - 2 * flash)
    truth = study[0].stc.data
    assert np.vdot(left, truth) / np.vdot(right, truth) == pytest.approx(1.4, abs=0.1)
    difference = {"tone": 1, "flash": -1}
    assert abs(get(difference, "zscore")).max() > 2 * abs(get("flash", "zscore")).max()
    assert get(difference, "std").max() > get("tone", "std").max()
    with pytest.raises(ValueError, match="zero whatever the data"):
        get({"left": 1, 1: -1})
    with pytest.raises(ValueError, match="condition must be a name.*'touch'"):
        get({"tone": 1, "touch": -1})


@pytest.mark.parametrize("contrast", ["tone", {"tone": 1, "flash": -1}])
def test_effect_is_found_where_and_when_it_is(study, forward, contrast):
    sim, epochs, inverse = study
    p = inverse.test_response(epochs, contrast, n_permutations=199, rng=0)
    source, time = np.unravel_index(abs(sim.stc.data).argmax(), p.shape)
    assert p.data[source, time] == pytest.approx(1 / 200) and p.data.max() == 1
    found = (p.data < 0.05).any(axis=1)
    assert cdist(forward["source_rr"][found], sim.centers).max() < 0.03
    assert np.all(p.copy().crop(None, -0.01).data == 1)


@pytest.mark.parametrize("contrast", [None, {1: 1, 2: -1}])
def test_family_wise_error(contrast, monkeypatch):
    # Without the last step, the rate is exact but for the waves that yield to peaks.
    monkeypatch.setattr(statistic, "has_current", lambda sizes: np.True_)
    info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=50)
    forward = make_forward(info, grade=1)
    snr, n_runs = 3 * (contrast is not None), 200
    sim = simulate_evoked(
        forward, info, n_trials=16 * n_runs, snr=snr, rhythms=1, rng=0
    )
    data, cov = sim.epochs.get_data(), mne.compute_covariance(sim.epochs[:50], tmax=0)
    inverse, smallest = md.KalmanEMInverse(forward, cov).fit(sim.epochs[:16]), []
    response = data.mean(axis=0)
    for seed, part in enumerate(np.split(data, n_runs)):
        # In every other run, the rare condition is twice as noisy.
        part[:4] += seed % 2 * (part[:4] - response)
        epochs = as_epochs(part, info, np.repeat([1, 2], [4, 12]))
        p = inverse.test_response(epochs, contrast, n_permutations=99, rng=seed)
        smallest.append(p.data.min())
    for level in (0.05, 0.25):
        low, high = binom.ppf([0.005, 0.995], n_runs, [level * 2 / 3, level])
        assert low <= np.sum(np.array(smallest) <= level + 1e-9) <= high


def test_a_noisier_condition_counts_for_fewer_trials(study, info):
    data, codes = study[1].get_data(), study[1].events[:, 2]
    data[codes == 3] *= 2
    inverse = clone(study[2]).set_params(tol=1).fit(as_epochs(data, info, codes, NAMES))
    left, _, flash = inverse._fitted.locked.response.counts
    assert left / flash == pytest.approx(4, rel=0.2)


def test_bad_tests(study):
    _, epochs, inverse = study
    with pytest.raises(TypeError, match="Epochs"):
        inverse.test_response(epochs.average())
    with pytest.raises(ValueError, match="more than 6 trials, got 4"):
        inverse.test_response(epochs[:4])
    with pytest.raises(ValueError, match="n_permutations = 1000000 would fit"):
        inverse.test_response(epochs, n_permutations=10**9)
    with pytest.raises(ValueError, match="outside the fitted response"):
        inverse.test_response(epochs.copy().crop(None, 0))
    with pytest.warns(RuntimeWarning, match="no p-value can reach 0.05"):
        inverse.test_response(epochs[:10], n_permutations=5)


def test_moments_are_linear_in_the_conditions(study, forward):
    sim, epochs, inverse = study
    label = around(forward, sim.centers[0])
    (left, _), (right, std), (flash, quiet), (both, _) = (
        inverse.get_moment(label, c, verbose=False)
        for c in (*NAMES, {"left": 1, "right": -1})
    )
    assert_close(both.data, left.data - right.data)
    np.testing.assert_allclose(right.times, epochs.times, atol=1e-9)
    assert right.ch_names == list("xyz") and right.nave == 40
    ratio = np.vdot(left.data, right.data) / np.vdot(right.data, right.data)
    assert ratio == pytest.approx(1.4, abs=0.15)
    size = np.linalg.norm(right.data, axis=0)
    assert size.max() == pytest.approx(abs(sim.time_courses).max(), rel=0.25)
    assert np.mean(abs(flash.data) <= 1.96 * quiet.data) > 0.95
    assert quiet.data.max() < std.data.max() < size.max() / 2


def test_intervals_cover_truth_off_the_grid(forward, info):
    fine, covered, widths = make_forward(info, grade=3), [], []
    normals = mne.convert_forward_solution(fine, True, True)["source_nn"]
    for seed in range(8):
        sim = simulate_evoked(fine, info, rng=seed)
        cov = mne.compute_covariance(sim.epochs, tmax=0)
        inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(sim.epochs.average())
        for center in sim.centers:
            inside = cdist(fine["source_rr"], [center])[:, 0] < 0.025
            truth = normals[inside].T @ sim.stc.data[inside]
            mean, std = inverse.get_moment(around(forward, center, 0.025))
            size = np.linalg.norm(truth, axis=0)
            active = size > size.max() / 2
            covered += list((abs(mean.data - truth) < 1.96 * std.data)[:, active].flat)
            widths.append(std.data[:, size.argmax()].mean() / size.max())
    assert np.mean(covered) > 0.9 and np.median(widths) < 1 / 3


def test_meg_leaves_the_radial_moment_open(study, forward, noise_cov):
    sim, label = study[0], around(forward, study[0].centers[0])
    radial = abs(sim.centers[0] - md.simulation.make_sphere()["r0"]).argmax()
    meg, both = (
        md.KalmanEMInverse(forward, noise_cov, tol=1)
        .fit(sim.epochs.average(picks))
        .get_moment(label)[1]
        .data.max(axis=1)
        for picks in ("meg", "data")
    )
    assert meg.argmax() == radial and meg[radial] > 2 * both[radial]


@pytest.mark.parametrize("kind", ["volume", "fixed", "loose=0"])
def test_moments_in_other_source_spaces(study, forward, info, noise_cov, kind):
    sim, label = study[0], around(forward, study[0].centers[0])
    fixed = mne.convert_forward_solution(forward, True, True)
    truth = fixed["source_nn"].T @ sim.stc.data
    if kind == "volume":
        sphere = md.simulation.make_sphere()
        src = mne.setup_volume_source_space(pos=18, sphere=sphere, exclude=10)
        forward = mne.make_forward_solution(info, None, src, sphere)
        label = cdist(forward["source_rr"], sim.centers)[:, 0] < 0.04
    inverse = md.KalmanEMInverse(
        fixed if kind == "fixed" else forward, noise_cov, loose=int(kind == "volume")
    ).fit(sim.epochs.average())
    mean, std = (x.data for x in inverse.get_moment(label))
    peak = np.linalg.norm(truth, axis=0).argmax()
    assert np.all(abs(mean - truth)[:, peak] < 2.5 * std[:, peak])
    assert_close(mean, truth, 0.4)
    if kind == "volume":
        vertices = forward["src"][0]["vertno"][label]
        assert_close(inverse.get_moment(vertices)[0].data, mean)
        assert len(inverse.get_response(label=label).data) == label.sum()
        with pytest.raises(ValueError, match="must be a mask"):
            inverse.get_moment(label[1:])


def test_bad_moments(study, forward, noise_cov, evoked):
    label = around(forward, study[0].centers[0])
    with pytest.raises(ValueError, match="No source lies"):
        study[2].get_moment(mne.Label([], hemi="lh"), "tone")
    with pytest.raises(TypeError, match="must be an mne.Label"):
        study[2].get_moment("insula", "tone")
    paper = md.KalmanEMInverse(forward, noise_cov, loose=0, input_effect=None, tol=1)
    with pytest.raises(ValueError, match="input_effect='prior'"):
        paper.fit(evoked).get_moment(label)


def test_fast_waves_in_a_short_window_are_found():
    info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=5000)
    forward, times = make_forward(info, grade=1), np.arange(-25, 60) / 5000
    wave = np.sin(2 * np.pi * 500 * times) * np.exp(-0.5 * (times / 0.0015 - 4) ** 2)
    field = forward["sol"]["data"][:, 50]
    data = np.random.default_rng(0).standard_normal((20, 16, len(times)))
    data = 1e-6 * (data + np.outer(field / field.std(), wave))
    epochs = mne.EpochsArray(data, info, tmin=times[0], baseline=(None, 0))
    cov = mne.compute_covariance(epochs, tmax=0)
    inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(epochs.average())
    p = inverse.test_response(epochs, n_permutations=99, rng=0)
    assert p.data[:, wave.argmax()].min() < 0.05


def test_a_broad_peak_does_not_spread_a_brief_effect():
    peaks, lags = make_peaks(100, 200.0), np.arange(100)
    effect = np.exp(-0.5 * ((lags - 50) / 3) ** 2)
    values = (peaks @ effect) ** 2 / np.sum(peaks**2, axis=1)
    found = best_peaks(values[:, None], peaks)[0]
    assert found[50] == values.max()
    assert found[abs(lags - 50) > 15].max() < 0.05 * values.max()
