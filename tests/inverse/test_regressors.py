"""Lists of averages, slopes and single trials: sizes that can be compared."""

import mne
import numpy as np
import pandas as pd
import pytest
from helpers import around, assert_close, relative_error
from scipy.signal import fftconvolve, lfilter
from scipy.stats import binom
from sklearn.base import clone

import mne_dynamics as md
from mne_dynamics.simulation import make_forward, make_info, simulate_evoked

MIXING = np.linalg.cholesky([[1, 0.7], [0.7, 1]])


@pytest.fixture(scope="module")
def scene(forward, info):
    """Give noise, and the truths and the fields of two sources."""
    options = dict(n_patches=1, radius=0, n_trials=100, snr=3)
    noise = simulate_evoked(forward, info, **options | dict(snr=0), rng=0)
    truths = [simulate_evoked(forward, info, rng=seed, **options) for seed in (1, 2)]
    gain = mne.convert_forward_solution(forward, True, True)["sol"]["data"]
    return noise, truths, np.array([gain @ truth.stc.data for truth in truths])


def size(inverse, name, truth, field):
    """Get the size of an estimate's field over the true one."""
    stc = inverse.get_response(name, pick_ori="vector").crop(0)
    found = inverse.forward["sol"]["data"] @ stc.data.reshape(-1, len(stc.times))
    rows = mne.pick_types(truth.epochs.info, meg="grad")
    return np.vdot(found[rows], field[rows, 20:]) / np.sum(field[rows, 20:] ** 2)


@pytest.fixture(scope="module")
def trials(scene, forward, noise_cov):
    """Fit a mean and the slope of a at one source, and the slope of b at the other."""
    noise, _, fields = scene
    values = np.random.default_rng(0).standard_normal((100, 2)) @ MIXING.T
    data = noise.epochs.get_data() + 2 * fields[0] + np.tensordot(values, fields, 1)
    metadata = pd.DataFrame(dict(a=5 + values[:, 0], b=1e-6 * values[:, 1]))
    epochs = mne.EpochsArray(
        data, noise.epochs.info, tmin=-0.2, baseline=(None, 0), metadata=metadata
    )
    return epochs, md.KalmanEMInverse(forward, noise_cov).fit(
        epochs, regressors=["a", "b"]
    )


def test_correlated_slopes_come_back_in_their_units(scene, trials, forward, tmp_path):
    (_, truths, fields), (epochs, inverse) = scene, trials
    assert inverse.regressors_ == ["a", "b"] and "a, b" in repr(inverse)
    assert size(inverse, "a", truths[0], fields[0]) == pytest.approx(1, abs=0.15)
    assert size(inverse, "b", truths[1], fields[1]) == pytest.approx(1e6, rel=0.15)
    at_mean = 2 + epochs.metadata["a"].mean() - 5
    assert size(inverse, None, truths[0], fields[0]) == pytest.approx(at_mean, rel=0.15)
    assert (
        np.linalg.norm(inverse.find_sources("b")[0].pos[0] - truths[1].centers) < 0.01
    )
    mean, std = inverse.get_moment(around(forward, truths[1].centers[0]), "b")
    truth = (
        1e6
        * mne.convert_forward_solution(forward, True, True)["source_nn"].T
        @ truths[1].stc.data
    )
    assert np.mean(abs(mean.data - truth) < 1.96 * std.data) > 0.9
    assert std.data.max() < abs(truth).max() and 30 < mean.nave < 70
    inverse.save(tmp_path / "fit.h5")
    again = md.read_kalman_em(tmp_path / "fit.h5")
    for output in ("current", "std"):
        assert_close(
            *(x.get_response("b", output=output).data for x in (again, inverse))
        )


def test_a_slope_is_significant_only_at_its_own_source(scene, trials):
    (epochs, inverse), truths = trials, scene[1]
    p = inverse.test_response(epochs, "b", n_permutations=199, rng=0).data.min(axis=1)
    other, own = (abs(truth.stc.data).max(axis=1).argmax() for truth in truths)
    assert p[own] < 0.05 < p[other]


def test_single_trials_keep_their_variation(scene, trials, forward):
    (epochs, inverse), truth = trials, scene[1][0]
    stcs = inverse.apply(
        epochs, pick_ori="normal", label=around(forward, truth.centers[0], 0.001)
    )
    sizes = np.array([stc.data[0] @ truth.time_courses[0] for stc in stcs])
    a = epochs.metadata["a"] - 5
    assert np.polyfit(a, sizes, 1)[0] / sizes.mean() == pytest.approx(
        1 / (2 + a.mean()), abs=0.07
    )
    fields = forward["sol"]["data"] @ inverse.apply(epochs[:3], pick_ori="vector")[
        1
    ].data.reshape(972, -1)
    rows = mne.pick_types(epochs.info, meg=True)
    left = inverse.get_residual(epochs[:3]).get_data()[1]
    assert_close((epochs.get_data()[1] - left)[rows], fields[rows], 1e-5)


def test_bad_regressors(trials, forward, noise_cov):
    epochs = trials[0].copy()
    a = epochs.metadata["a"]
    epochs.metadata = epochs.metadata.assign(
        twin=3 - 2 * a, gap=a.where(a > 4), one=1.5, word="x"
    )
    for names, message in {
        ("a", "twin"): "'a', 'twin' cannot be told apart",
        ("gap",): "'gap' is missing or infinite in",
        ("one",): "'one' is constant",
        ("word",): "does not hold numbers",
        ("rt",): "no column 'rt'",
    }.items():
        with pytest.raises(ValueError, match=message):
            md.KalmanEMInverse(forward, noise_cov).fit(epochs, regressors=names)
    with pytest.raises(ValueError, match="An average has no regressors"):
        md.KalmanEMInverse(forward, noise_cov).fit(epochs.average(), regressors=["a"])
    with pytest.raises(ValueError, match="need input_effect='prior'"):
        md.KalmanEMInverse(forward, noise_cov, input_effect="ml").fit(
            epochs, regressors=["a"]
        )
    with pytest.raises(ValueError, match=r"one of the regressors \['a', 'b'\]"):
        trials[1].get_response("rt")
    with pytest.raises(ValueError, match="'a' cannot be pooled in a list"):
        trials[1].get_response(["a", "b"])


def with_inputs(raw, inputs, names, fields=()):
    data = raw.get_data()
    for u, field in zip(inputs, fields, strict=False):
        data += fftconvolve(field[:, 20:], u[None], axes=1)[:, : raw.n_times]
    extra = mne.io.RawArray(
        inputs, mne.create_info(names, raw.info["sfreq"], "misc"), 500
    )
    return mne.io.RawArray(data, raw.info, 500).add_channels(
        [extra], force_update_info=True
    )


@pytest.mark.parametrize("with_events", [False, True])
def test_responses_to_continuous_inputs(scene, forward, noise_cov, with_events):
    noise, truths, fields = scene
    white = np.random.default_rng(0).standard_normal((2, noise.raw.n_times))
    inputs = 0.03 * MIXING @ lfilter([1], [1, -0.8], white)
    events, names = None, ["a", "b"]
    if with_events:
        inputs[0] = np.isin(np.arange(len(white.T)), noise.events[:, 0])
        events, names = noise.events + [500, 0, 0], ["b"]
    raw = with_inputs(noise.raw, inputs, ["a", "b"], fields)
    raw[-1, 1000:1050] = np.nan
    with pytest.raises(ValueError, match="'b' has missing or infinite values"):
        md.KalmanEMInverse(forward, noise_cov).fit(raw, events, regressors=names)
    raw.annotations.append(raw.first_time + 10, 1, "bad")
    inverse = md.KalmanEMInverse(forward, noise_cov, tmax=0.4).fit(
        raw, events, regressors=names
    )
    for name, truth, field in zip(
        [1 if with_events else "a", "b"], truths, fields, strict=True
    ):
        assert size(inverse, name, truth, field) == pytest.approx(1, abs=0.15)
    source = abs(truths[1].stc.data).max(axis=1).argmax()
    p = inverse.test_response(raw, "b", events=events, n_permutations=99, rng=0)
    assert p.data[source].min() < 0.05
    driven = inverse.apply(raw, background=False, pick_ori="normal", tmin=20).data[
        source
    ]
    expected = np.convolve(inputs[1], truths[1].time_courses[0, 20:])[
        2000 : raw.n_times
    ]
    assert np.corrcoef(driven, expected)[0, 1] > 0.9


def test_a_value_for_each_event_is_centred(scene, forward, noise_cov):
    noise, truths, fields = scene
    inputs, onsets = np.zeros((2, noise.raw.n_times)), noise.events[:, 0]
    values = np.random.default_rng(0).standard_normal(len(onsets))
    inputs[0, onsets], inputs[1, onsets] = 1, values - values.mean()
    raw = with_inputs(noise.raw, inputs, ["a", "b"], fields)
    raw[-1, :] = 10 * inputs[0] + inputs[1]
    events = noise.events + [500, 0, 0]
    inverse = md.KalmanEMInverse(forward, noise_cov, tmax=0.4, tol=1)
    inverse.fit(raw, events, regressors=["b"])
    for name, truth, field in zip([1, "b"], truths, fields, strict=True):
        assert size(inverse, name, truth, field) == pytest.approx(1, abs=0.15)
    # Where the input is silent, it has no response, as if it were absent.
    raw[-1, :] = 0.0
    silent, absent = (
        inverse.apply(x, events=events, background=False, tmax=5).data
        for x in (raw, raw.copy().drop_channels("b"))
    )
    assert_close(silent, absent)


def test_a_delayed_copy_of_an_input_is_refused(scene, forward, noise_cov):
    u = np.random.default_rng(0).standard_normal(scene[0].raw.n_times)
    raw = with_inputs(scene[0].raw, np.array([u, np.roll(u, 2)]), ["a", "b"])
    with pytest.raises(ValueError, match="cannot be told apart"):
        md.KalmanEMInverse(forward, noise_cov).fit(raw, regressors=["a", "b"])


@pytest.mark.parametrize("kind", ["epochs", "raw"])
def test_family_wise_error_beside_a_correlated_effect(kind):
    info = make_info(meg=None, eeg="biosemi16", sfreq=50)
    forward, rng = make_forward(info, grade=1), np.random.default_rng(0)
    sim = simulate_evoked(forward, info, n_trials=2000, snr=0, rhythms=1, rng=0)
    cov, data = mne.compute_covariance(sim.epochs[:50], tmax=0), sim.epochs.get_data()
    field = np.outer(forward["sol"]["data"][:, 50], np.hanning(31))
    field *= data.std() / field.std()
    inverse, smallest = md.KalmanEMInverse(forward, cov, tmax=0.2, tol=1), []
    for run in range(100):
        values = MIXING @ rng.standard_normal((2, 20 if kind == "epochs" else 950))
        if kind == "epochs":
            part = data[20 * run : 20 * run + 20] + np.multiply.outer(values[0], field)
            metadata = pd.DataFrame(values.T, columns=["a", "b"])
            inst = mne.EpochsArray(
                part, info, tmin=-0.2, baseline=(None, 0), metadata=metadata
            )
        else:
            raw = mne.io.RawArray(
                sim.raw.get_data(None, 950 * run, 950 * run + 950), info
            )
            inst = with_inputs(
                raw, lfilter([1], [1, -0.5], values), ["a", "b"], [0.1 * field]
            )
        if not run:
            inverse.fit(inst, regressors=["a", "b"])
        smallest.append(
            inverse.test_response(inst, "b", n_permutations=59, rng=run).data.min()
        )
    assert np.sum(np.array(smallest) <= 0.05 + 1e-9) <= binom.ppf(0.99, 100, 0.05)
    assert np.mean(np.array(smallest) <= 0.5) > 0.15


@pytest.fixture(scope="module")
def averages(scene):
    noise, _, fields = scene
    evokeds = [part.average() for part in (noise.epochs[:80], noise.epochs[80:])]
    for evoked, name in zip(evokeds, ("tone/often", "tone/seldom"), strict=True):
        evoked.data, evoked.comment = evoked.data + fields[0], name
    return evokeds


def test_averages_share_one_filter(averages, forward, noise_cov):
    inverse = md.KalmanEMInverse(forward, noise_cov).fit(averages)
    assert inverse.conditions_ == ["tone/often", "tone/seldom"]
    stcs = md.apply_kalman_em(averages, forward, noise_cov, pick_ori="vector")
    applied = inverse.apply(averages, pick_ori="vector")
    for name, stc, other in zip(("often", "seldom"), stcs, applied, strict=True):
        assert_close(inverse.get_response(name, pick_ori="vector").data, stc.data)
        assert_close(other.data, stc.data)
    often, seldom = (stc.data for stc in stcs)
    assert np.vdot(seldom, often) / np.vdot(often, often) == pytest.approx(1, abs=0.1)
    assert_close(
        inverse.get_response("tone", pick_ori="vector").data, 0.8 * often + 0.2 * seldom
    )
    turned = [
        averages[1].copy().reorder_channels(averages[1].ch_names[::-1]),
        averages[0],
    ]
    found = md.apply_kalman_em(turned, forward, noise_cov, pick_ori="vector")[1]
    assert relative_error(found.data, often) < 1e-3


def test_averages_that_do_not_match(averages, forward, noise_cov):
    first, second = averages
    projs = mne.compute_proj_evoked(second, n_grad=1, n_mag=0, n_eeg=0)
    for other, message in (
        (second.copy().shift_time(0.01), "differ in their times"),
        (second.copy().drop_channels("Cz"), "differ in the channels 'Cz'"),
        (second.copy().add_proj(projs), "differ in their projectors"),
        (first, "Several averages have the comment 'tone/often'"),
    ):
        with pytest.raises(ValueError, match=message):
            md.KalmanEMInverse(forward, noise_cov).fit([first, other])
    with pytest.raises(ValueError, match="list is empty"):
        md.apply_kalman_em([], forward, noise_cov)


def test_lists_of_labels(trials, forward):
    epochs, inverse = trials
    labels = [around(forward, center) for center in forward["source_rr"][[10, 200]]]
    for call in (
        lambda label: inverse.get_response(label=label),
        lambda label: inverse.apply(epochs.average(), label=label),
        lambda label: inverse.compute_source_psd(epochs[:3], label=label),
        lambda label: md.apply_kalman_em(
            epochs.average(), forward, inverse.noise_cov, label=label
        ),
    ):
        assert_close(call(labels)[1].data, call(labels[1]).data)
    assert_close(
        inverse.get_moment(labels)[1][1].data, inverse.get_moment(labels[1])[1].data
    )


@pytest.mark.parametrize("absent", [0, np.nan])
def test_a_regressor_belongs_to_the_conditions_that_have_it(scene, trials, absent):
    """Code 2 has neither a duration nor a response."""
    (noise, truths, fields), codes = scene, np.tile([1, 2], 50)
    seconds = np.random.default_rng(0).uniform(2, 4, 100) * (codes == 1)
    data = noise.epochs.get_data() + seconds[:, None, None] * fields[0]
    durations = pd.to_timedelta(np.where(codes == 1, seconds, absent), "s")
    events, table = np.c_[range(100), 0 * codes, codes], pd.DataFrame(dict(d=durations))
    epochs = mne.EpochsArray(data, noise.epochs.info, events, -0.2, metadata=table)
    inverse = clone(trials[1]).set_params(tol=1).fit(epochs, regressors=table.columns)
    sizes = [size(inverse, name, truths[0], fields[0]) for name in (1, 2, "d")]
    assert sizes == pytest.approx([3, 0, 1], abs=0.25)
    epochs.metadata.loc[0, "d"] = pd.NaT
    with pytest.raises(ValueError, match="'d' is missing or infinite in 1 of"):
        inverse.fit(epochs, regressors=["d"])
