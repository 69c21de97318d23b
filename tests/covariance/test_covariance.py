"""The structured covariance against dense algebra, known models, and MNE."""

import pickle

import mne
import numpy as np
import pytest
from covariance.noise import MIXING, POLES, dense, make_epochs
from helpers import assert_close, relative_error
from scipy.linalg import null_space, toeplitz
from scipy.stats import multivariate_normal

import mne_dynamics as md

compute = md.compute_structured_covariance


@pytest.mark.parametrize("baseline", [None, (None, 0.03)])
@pytest.mark.parametrize(
    "options",
    [
        dict(model="diagonal"),
        dict(model="spatial"),
        dict(model="kronecker"),
        dict(model="kronecker", temporal="stationary"),
        dict(model="orthogonal", n_components=2, temporal="full"),
        dict(model="independent", n_components=3, grouping="clusters"),
        dict(model="independent", n_components=None, temporal="stationary"),
    ],
)
def test_operations_equal_dense(options, baseline):
    cov = compute(make_epochs(60, baseline=baseline), **options)
    for n_times in (12, 17):
        epochs = make_epochs(5, n_times, seed=1, baseline=baseline)
        x, matrix = epochs.get_data().reshape(5, -1), dense(cov, n_times)
        span = null_space(np.ones((1, n_times))) if baseline else np.eye(n_times)
        span = np.kron(np.eye(6), span)
        inner = span.T @ matrix @ span
        expected = multivariate_normal(cov=inner).logpdf(x @ span).mean()
        assert cov.score(epochs, tmin=0) == pytest.approx(expected)
        assert cov.log_determinant(n_times) == pytest.approx(
            np.linalg.slogdet(inner)[1]
        )
        solution = np.linalg.solve(inner, span.T @ x.T).T @ span.T
        assert_close(cov.solve(epochs.get_data()).reshape(5, -1), solution)
        white = cov.whiten(epochs).get_data().reshape(5, -1)
        assert_close(white @ white.T, solution @ x.T)
    drawn = cov.sample(20000, rng=0).reshape(20000, -1)
    assert relative_error(drawn.T @ drawn / 20000, dense(cov)) < 0.07


def test_stationary_model_serves_long_windows():
    cov = compute(make_epochs(300, poles=[0.8] * 6), model="kronecker")
    assert_close(cov.get_temporal(0, 700), toeplitz(0.8 ** np.arange(700)), 0.03)
    lags = cov._structure.model.temporal[0].autocovariance(700)
    assert_close(cov.get_temporal(0, 700), toeplitz(lags))
    white = cov.whiten(make_epochs(20, 900, [0.8] * 6, seed=1)).get_data()
    assert white.std() == pytest.approx(1, abs=0.03)
    assert abs(np.mean(white[..., 1:] * white[..., :-1])) < 0.03


def test_kronecker_recovers_a_changing_variance():
    data = make_epochs(2000, poles=[0.5] * 6).get_data() * np.linspace(0.3, 1, 12)
    cov = compute(mne.EpochsArray(data, make_epochs(1).info))
    in_time = toeplitz(0.5 ** np.arange(12)) * np.outer(*[np.linspace(0.3, 1, 12)] * 2)
    assert (
        relative_error(dense(cov), np.kron(1e-12 * MIXING @ MIXING.T, in_time)) < 0.05
    )
    assert cov.settings_["temporal"] == "full"


@pytest.mark.parametrize("model", ["orthogonal", "independent", "auto"])
def test_groups_are_recovered(model):
    mixing = MIXING
    if model == "orthogonal":
        mixing = np.linalg.qr(MIXING)[0] * [6, 3, 1, 4.5, 2, 0.5]
    epochs = make_epochs(400, 30, mixing=mixing)
    options = {} if model == "auto" else dict(n_components=2, grouping="clusters")
    cov = compute(epochs, model=model, **options)
    parts = zip(1e-6 * mixing.T, POLES, strict=True)
    truth = sum(np.kron(np.outer(a, a), toeplitz(p ** np.arange(30))) for a, p in parts)
    assert relative_error(dense(cov), truth) < 0.1
    slow = np.array([cov.get_temporal(group)[0, 1] > 0 for group in cov.groups_])
    owner = abs(np.linalg.solve(mixing, cov.patterns_)).argmax(axis=0)
    np.testing.assert_array_equal(slow, POLES[owner] > 0)
    again = compute(epochs, **cov.settings_)
    assert again.score(epochs) == pytest.approx(cov.score(epochs))


def test_units_order_evoked_and_jobs():
    epochs = make_epochs(40)
    cov = compute(epochs)
    data = 1e-7 * (epochs.get_data() + 1e-4 * np.sin(np.arange(12)))
    changed = mne.EpochsArray(data, epochs.info).reorder_channels(list("badcfe"))
    other = compute(changed, n_jobs=2)
    assert other.settings_ == cov.settings_ and other.ch_names == list("badcfe")
    other.pick_channels(cov.ch_names)
    assert_close(1e14 * dense(other), dense(cov), 1e-5)


@pytest.mark.parametrize("model", ["kronecker", "auto"])
def test_singular_and_scarce_data(model):
    def prepare(n_trials, seed):
        epochs = make_epochs(n_trials, 200, seed=seed).set_eeg_reference()
        return epochs.filter(None, 15).crop(0.6, 1.3).apply_baseline((None, 0.8))

    cov = compute(prepare(8, 0), model=model)
    assert len(cov.groups_) == 5
    test = prepare(50, 1)
    assert cov.score(test) > compute(prepare(8, 0), model="spatial").score(test) + 100
    assert cov.whiten(test).get_data().std() < 1.2


def test_spatial_part_is_that_of_mne():
    epochs = make_epochs(300, baseline=(0, 0.01))
    assert_close(compute(epochs).data, mne.compute_covariance(epochs).data, 0.02)
    events = np.column_stack([np.arange(300)] * 3)
    unique = mne.EpochsArray(
        epochs.get_data() + 1e-4 * np.arange(12), epochs.info, events
    )
    assert_close(compute([unique]).data, compute(epochs).data)


def test_raw_with_a_bad_span():
    data = make_epochs(1, 6000, [0.7] * 6).get_data()[0] + 1e-3
    data[:, 1000:1100] = np.nan
    raw = mne.io.RawArray(data, make_epochs(1).info)
    cov = compute(raw.set_annotations(mne.Annotations(10, 1, "BAD")))
    truth = np.kron(1e-12 * MIXING @ MIXING.T, toeplitz(0.7 ** np.arange(9)))
    assert relative_error(dense(cov, 9), truth) < 0.1


@pytest.fixture(scope="module")
def cov(simulation):
    return compute(simulation.epochs, tmax=0, model="orthogonal", n_components=5)


def test_in_mne(cov, noise_cov, simulation, evoked, forward):
    plain = cov.to_covariance()
    assert isinstance(cov, mne.Covariance) and type(plain) is mne.Covariance
    std = np.sqrt(np.outer(*[np.diag(noise_cov.data)] * 2))
    assert relative_error(cov.data / std, noise_cov.data / std) < 0.1
    data_cov = mne.compute_covariance(simulation.epochs, tmin=0)
    sphere, info, results = md.simulation.make_sphere(), evoked.info, []
    meg = evoked.copy().pick("meg").crop(0.1, 0.1)
    for each in (cov, plain):
        operator = mne.minimum_norm.make_inverse_operator(info, forward, each)
        filters = mne.beamformer.make_lcmv(info, forward, data_cov, noise_cov=each)
        results.append(
            [
                mne.minimum_norm.apply_inverse(evoked, operator).data,
                filters["weights"],
                mne.whiten_evoked(evoked, each).data,
                mne.fit_dipole(meg, each, sphere)[0].pos,
            ]
        )
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert evoked.plot_white(cov, show=False).axes
    # An average of noise is as white as a trial.
    assert 0.7 < cov.whiten(evoked.copy().crop(None, 0)).data.std() < 1.1


def test_never_stale(cov, simulation, evoked, forward):
    epochs = simulation.epochs
    for copy in (cov.copy(), pickle.loads(pickle.dumps(cov))):
        assert copy.score(epochs) == cov.score(epochs)
    summed = cov.copy()
    summed += mne.compute_covariance(epochs)
    for changed in (mne.cov.regularize(cov, epochs.info), summed, cov.copy().as_diag()):
        assert "out of date" in repr(changed)
        with pytest.raises(ValueError, match="no longer agree"):
            changed.score(epochs)
        with pytest.raises(ValueError, match="no longer agree"):
            md.apply_kalman_em(evoked, forward, changed)
    for total in (cov + cov, cov.to_covariance() + cov):
        assert type(total) is mne.Covariance and total.nfree == 2 * cov.nfree
    with pytest.raises(ValueError, match="fitted at 100 Hz"):
        cov.whiten(evoked.copy().resample(50))


def test_one_pair_survives_picking():
    cov = compute(make_epochs(50), model="kronecker")
    assert_close(dense(cov.copy().pick_channels(list("fed"))), dense(cov)[:36, :36])


def test_from_plain_and_files(cov, simulation, tmp_path):
    epochs = make_epochs(30)
    spatial = compute(epochs, model="spatial")
    made = md.StructuredNoiseCovariance(spatial.to_covariance())
    assert made.score(epochs) == pytest.approx(spatial.score(epochs))
    cov.save(tmp_path / "noise.h5")
    read = md.read_structured_covariance(tmp_path / "noise.h5")
    assert read.score(simulation.epochs) == cov.score(simulation.epochs)
    with pytest.warns(RuntimeWarning, match="leaves the temporal part out"):
        cov.save(tmp_path / "noise-cov.fif")
    assert_close(mne.read_cov(tmp_path / "noise-cov.fif").data, cov.data)


def test_kalman_uses_the_spectra(cov, forward, evoked, simulation):
    meg = evoked.copy().pick("meg")
    ours, plain = (
        md.apply_kalman_em(meg, forward, c) for c in (cov, cov.to_covariance())
    )
    assert 1e-3 < relative_error(ours.data, plain.data) < 0.7
    assert (
        md.simulation.score_localization(ours, forward, simulation)["peak_error"] < 0.01
    )


def test_plots(cov, simulation):
    assert len(cov.plot_components(simulation.epochs.info, picks=[0, 7]).axes) == 4
    values = cov.plot_whiteness(simulation.epochs.copy().crop(None, 0)).axes[0].lines[0]
    assert 0.7 < np.median(values.get_ydata()) < 1.2
    assert cov.plot_selection().axes[0].lines


def test_bad_input():
    with pytest.raises(ValueError, match="at least 2 trials"):
        compute(make_epochs(1))
    with pytest.raises(ValueError, match="flat in 'f'"):
        compute(make_epochs(9, mixing=MIXING * np.arange(6)[:, None]))
    with pytest.raises(ValueError, match="model must be one of"):
        compute(make_epochs(9), model="toeplitz")
    with pytest.raises(ValueError, match="tmax must be None or a time"):
        compute(make_epochs(9), tmax=np.nan)
    with pytest.warns(RuntimeWarning, match="Too few samples"):
        assert np.isfinite(compute(make_epochs(3, 5)).score(make_epochs(3, 5, seed=1)))


@pytest.fixture(scope="module")
def visual(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg_visual/test_raw.set", preload=True)
    return raw.filter(1, None)


@pytest.mark.parametrize(
    "train, gain", [(np.s_[:20], 0.1), (np.s_[120:140], 0.5), (np.s_[158:238], 0.4)]
)
def test_real_eeg_with_drifting_hum(visual, train, gain):
    """The first 10 s, which lie furthest from the scored half, gain least."""
    epochs = mne.make_fixed_length_epochs(visual, 0.5, preload=True)
    spatial, pair, auto = (
        compute(epochs[train], model=model).score(epochs[238:]) / (32 * 64)
        for model in ("spatial", "kronecker", "auto")
    )
    assert pair >= spatial + gain and auto >= pair + 0.1


def test_short_baselines_of_low_passed_eeg(visual):
    raw = visual.copy().filter(None, 40)
    events, _ = mne.events_from_annotations(raw, dict(square=1))
    epochs = mne.Epochs(raw, events, tmin=-0.25, tmax=0, preload=True)
    pair, auto = (
        compute(epochs[:40], model=model).score(epochs[40:]) / (32 * 33)
        for model in ("kronecker", "auto")
    )
    assert auto >= pair + 0.015
