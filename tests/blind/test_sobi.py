"""SOBI against known sources and plain Jacobi rotations, and as an ICA."""

import pickle
from itertools import combinations

import mne
import numpy as np
import pytest
from helpers import assert_close
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import mne_dynamics as md
from mne_dynamics._data.series import Series
from mne_dynamics.blind._diagonalize import joint_diagonalize
from mne_dynamics.blind._sobi import lagged_covariances

PERIOD = 73.37  # samples


@pytest.fixture(scope="module")
def mixture():
    """Mix eight rhythms, the first with a periodic response, into 16 electrodes."""
    rng, info = (
        np.random.default_rng(0),
        md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=100),
    )
    sources = np.array(
        [
            lfilter([1], [1, -1.7 * np.cos(angle), 0.72], rng.standard_normal(12000))
            for angle in np.linspace(0.3, 2.6, 8)
        ]
    )
    sources /= sources.std(axis=1, keepdims=True)
    sources[0] += 2 * np.exp(-0.5 * ((np.arange(12000) % PERIOD - 10) / 2) ** 2)
    mixing = 1e-6 * rng.standard_normal((16, 8))
    mixing -= mixing.mean(axis=0)
    return mne.io.RawArray(mixing @ sources, info), sources, mixing


@pytest.fixture(scope="module")
def sobi(mixture):
    return md.SOBI().fit(mixture[0])


def test_equals_jacobi_rotations():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    noise = 0.1 * rng.standard_normal((9, 6, 6))
    matrices = (
        basis * rng.standard_normal((9, 1, 6)) @ basis.T + noise + noise.swapaxes(1, 2)
    )
    expected = np.eye(6)
    for i, j in 30 * list(combinations(range(6), 2)):
        M = expected.T @ matrices @ expected
        g = np.array([M[:, i, i] - M[:, j, j], 2 * M[:, i, j]])
        x, y = np.linalg.eigh(g @ g.T)[1][:, 1]
        c, s = np.cos(np.arctan(y / x) / 2), np.sin(np.arctan(y / x) / 2)
        expected[:, [i, j]] = expected[:, [i, j]] @ [[c, -s], [s, c]]
    overlap = abs(joint_diagonalize(matrices, 100, 1e-16)[0].T @ expected)
    np.testing.assert_allclose(np.sort(overlap), np.eye(6)[[-1] * 6], atol=1e-6)


def test_lagged_covariances_stay_within_spans(mixture, monkeypatch):
    monkeypatch.setattr("mne_dynamics._data.series._BLOCK_SIZE", 1)
    raw = mixture[0].copy().set_annotations(mne.Annotations(30, 1, "BAD"))
    series, lags = Series(raw, raw.ch_names), np.array([1, 7, 40])
    x = raw.get_data() - series.mean[:, None]
    for lag, found in zip(
        lags, lagged_covariances(series, np.eye(16), lags), strict=True
    ):
        total = sum(
            part[:, lag:] @ part[:, :-lag].T for part in (x[:, :3000], x[:, 3100:])
        )
        assert_close(found, total / (11900 - 2 * lag))


@pytest.mark.parametrize("epoched", [False, True])
def test_separates(mixture, epoched):
    raw, sources, _ = mixture
    sobi = md.SOBI().fit(mne.make_fixed_length_epochs(raw, 2) if epoched else raw)
    assert sobi.n_components_ == 8
    alike = abs(np.corrcoef(sobi.get_sources(raw).get_data(), sources)[:8, 8:])
    assert alike.max(axis=0).min() > 0.99
    patterns = sobi.get_components()
    assert np.all(np.diff(np.linalg.norm(patterns, axis=0)) < 0)
    assert np.all(patterns.max(axis=0) > -patterns.min(axis=0))


def test_units_types_and_order(sobi, mixture):
    raw = mixture[0]
    other = mne.io.RawArray(1e9 * raw.get_data(), raw.info).reorder_channels(
        raw.ch_names[::-1]
    )
    found = md.SOBI().fit(other).get_sources(other).get_data()
    assert_close(found, sobi.get_sources(raw).get_data())
    info = mne.create_info(16, 100, ["eeg", "mag"] * 8)
    mixed = mne.io.RawArray(raw.get_data() * np.tile([[1], [1e-8]], (8, 1)), info)
    alike = np.corrcoef(md.SOBI().fit(mixed).get_sources(mixed).get_data(), found)
    assert abs(alike[:8, 8:]).max(axis=0).min() > 0.9999


def test_projector_beyond_the_picks(mixture):
    raw = mixture[0].copy().apply_proj()
    sources = md.SOBI().fit(raw, raw.ch_names[:6]).get_sources(raw).get_data()
    assert_close(np.cov(sources, bias=True), np.eye(5))


def test_projector_over_two_sensor_types(mixture):
    info = mne.create_info(16, 100, ["grad", "mag"] * 8)
    raw = mne.io.RawArray(mixture[0].get_data() * np.tile([[1], [0.03]], (8, 1)), info)
    raw.add_proj(mne.compute_proj_raw(raw, n_grad=1, n_mag=1, meg="combined"))
    projected = raw.copy().apply_proj()
    expected = md.SOBI(5).fit(projected).get_sources(projected).get_data()
    sobi = md.SOBI(5).fit(raw)
    for inst in (raw, projected):
        assert_close(sobi.get_sources(inst).get_data(), expected)
    assert_close(
        sobi._matrices()[0] @ raw.get_data(), sobi._matrices()[0] @ projected.get_data()
    )
    assert not raw.info["projs"][0]["active"]


def test_is_an_ica(sobi, mixture, tmp_path):
    raw, sources, mixing = mixture
    assert isinstance(sobi, mne.preprocessing.ICA) and "SOBI" in sobi._repr_html_()
    assert_close(md.SOBI(3).fit(raw).apply(raw.copy()).get_data(), raw.get_data())
    index = abs(sobi.score_sources(raw, sources[2])).argmax()
    removed = raw.get_data() - sobi.apply(raw.copy(), exclude=[index]).get_data()
    assert_close(removed, np.outer(mixing[:, 2], sources[2]), 0.15)
    assert_close(sobi.remix(raw, [index]).get_data(), removed, 0.02)
    sobi.save(tmp_path / "sobi.h5").save(tmp_path / "sobi-ica.fif")
    for copy in (
        md.read_sobi(tmp_path / "sobi.h5"),
        mne.preprocessing.read_ica(tmp_path / "sobi-ica.fif"),
        pickle.loads(pickle.dumps(sobi)),
        clone(sobi).fit(raw),
    ):
        assert_close(copy.get_sources(raw).get_data(), sobi.get_sources(raw).get_data())
    assert len(sobi.plot_components(show=False).axes) == 8
    assert sobi.plot_sources(raw, show=False)
    assert sobi.plot_properties(raw, picks=[0], show=False)


def test_periodic_components(sobi, mixture):
    raw, sources, _ = mixture
    index = abs(sobi.score_sources(raw, sources[0])).argmax()
    onsets = np.round(np.arange(0, 12000, PERIOD)).astype(int)
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    share = (
        np.var(2 * np.exp(-0.5 * ((np.arange(73) - 10) / 2) ** 2)) / sources[0].var()
    )
    # The stated rate is 0.3% off, which is half a period over the recording.
    for stimulus in (dict(freq=100.3 / PERIOD), dict(events=events)):
        indices, scores = sobi.find_periodic_components(raw, **stimulus)
        assert indices == [index] and scores[index] == pytest.approx(share, rel=0.2)
    with pytest.warns(RuntimeWarning, match="No component follows"):
        assert sobi.find_periodic_components(raw, freq=0.917)[0] == []
    with pytest.raises(ValueError, match="either freq or events"):
        sobi.find_periodic_components(raw)


def test_bad_input(mixture):
    raw = mixture[0]
    with pytest.raises(ValueError, match="exceeds the rank of the data, 8"):
        md.SOBI(12).fit(raw)
    with pytest.raises(ValueError, match="lags must be seconds"):
        md.SOBI(lags=np.arange(200)).fit(raw)
    with pytest.raises(NotFittedError):
        md.SOBI().find_periodic_components(raw, freq=1)
    with pytest.warns(ConvergenceWarning, match="in 1 iterations"):
        md.SOBI(max_iter=1).fit(raw)


def test_real_blinks(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg_visual/test_raw.set", preload=True).filter(
        1, None
    )
    sobi, frontal = md.SOBI().fit(raw), raw.ch_names[0]
    index = sobi.find_bads_eog(raw, frontal)[0][0]
    before, after = (
        x.get_data(frontal) for x in (raw, sobi.apply(raw.copy(), exclude=[index]))
    )
    assert abs(after).max() < 0.4 * abs(before).max()
    assert abs(sobi.get_components()[:, index]).argmax() == 0


def test_real_planar_pair(data_dir):
    raw = mne.io.read_raw(data_dir / "meg_planar_pair/pair_raw.fif", preload=True)
    combined = md.combine_planar_pairs(raw.filter(1, 40))
    assert combined.ch_names == ["+".join(sorted(raw.ch_names))]
    evoked = mne.Epochs(combined, mne.events_from_annotations(combined)[0]).average()
    assert evoked.get_peak()[1] == pytest.approx(0.097, abs=0.005)


@pytest.mark.parametrize("kind", [md.SOBI, md.MVARICA])
def test_wrong_picks_are_not_taken_for_labels(kind):
    x = np.random.default_rng(0).standard_normal((6, 8, 100))
    epochs = mne.EpochsArray(x, mne.create_info(list("abcdefgh"), 100, "eeg"))
    for picks in (
        list("abcdde"),
        list("aaxxyy"),
        [0, 1, 2, 3, 3, 4],
        [0, 1, 2, 3, 9, 9],
    ):
        with pytest.raises(ValueError, match="picks"):
            kind(2).fit(epochs, picks)
    for picks in ([0, 1] * 3, np.arange(6.0), ["left", "right"] * 3):
        with pytest.raises((ValueError, TypeError), match="picks"):
            kind(2).fit(epochs, picks=picks)
        assert len(md.SOBI(2).fit(epochs, picks).ch_names) == 8


def test_an_offset_in_each_epoch_changes_nothing(mixture):
    raw, sources, _ = mixture
    epochs = mne.make_fixed_length_epochs(raw, 1, preload=True)
    x = epochs.get_data()
    offsets = 3 * x.std() * np.random.default_rng(0).standard_normal((*x.shape[:2], 1))
    shifted = mne.EpochsArray(x + offsets, epochs.info)
    found, expected = (md.SOBI(8).fit(each) for each in (shifted, epochs))
    assert_close(found.get_components(), expected.get_components(), 1e-4)
    alike = np.corrcoef(sources, found.get_sources(raw).get_data())[:8, 8:]
    assert abs(alike).max(axis=1).min() > 0.95
    assert_close(found.apply(shifted.copy()).get_data(), shifted.get_data())
