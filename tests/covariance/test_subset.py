"""Models with several groups, after channels are lost."""

import mne
import numpy as np
import pytest
from covariance.noise import dense, make_epochs
from helpers import assert_close
from scipy.stats import multivariate_normal

import mne_dynamics as md
from mne_dynamics._data.subspace import make_projector

compute = md.compute_structured_covariance


@pytest.mark.parametrize("temporal", ["stationary", "full"])
@pytest.mark.parametrize("count", [2, None])
@pytest.mark.parametrize("bads", [["e"], ["f", "c"]])
def test_channels_marked_bad_later(temporal, count, bads):
    epochs = make_epochs(400).set_eeg_reference(projection=True).apply_proj()
    options = dict(n_components=count, grouping="clusters", shrinkage=0.01)
    cov = compute(epochs, model="independent", temporal=temporal, **options)
    test = make_epochs(300, seed=1).set_eeg_reference(projection=True).apply_proj()
    test.info["bads"] = bads
    good = [name for name in test.ch_names if name not in bads]
    projector = make_projector(test.info["projs"], good)
    kept = np.kron(projector @ np.eye(6)[np.isin(test.ch_names, good)], np.eye(12))
    exact = multivariate_normal(cov=kept @ dense(cov) @ kept.T, allow_singular=True)
    expected = exact.logpdf(test.get_data().reshape(300, -1) @ kept.T).mean()
    rank = len(good) - 1
    assert cov.score(test) == pytest.approx(expected, abs=0.01 * 12 * rank)
    white = cov.whiten(test)
    assert white.ch_names == good
    x = white.get_data()
    distance = 2 * (exact.logpdf(np.zeros(len(kept))) - expected)
    assert np.sum(x**2) / 300 == pytest.approx(distance, rel=0.02)
    assert abs(np.mean(x[..., 1:] * x[..., :-1])) < 0.03


def test_picking_keeps_the_spatial_covariance():
    cov = compute(make_epochs(100), model="independent", temporal="stationary")
    picked = cov.copy().pick_channels(list("fedc"))
    assert_close(dense(picked)[::12, ::12], dense(cov)[:48:12, :48:12])
    assert picked.sample(2, rng=0).shape == (2, 4, 12)


def test_losing_no_dimension_is_exact():
    mixing = np.random.default_rng(0).standard_normal((6, 6)) * [1, 1, 0, 1, 0, 0]
    cov = compute(make_epochs(100, mixing=mixing), model="independent")
    picked = cov.copy().pick_channels(list("fedc"))
    assert_close(dense(picked), dense(cov)[:48, :48])


def test_real_eeg_scores_as_if_fitted_again(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg_visual/test_raw.set", preload=True)
    epochs = mne.make_fixed_length_epochs(raw.crop(0, 60).filter(1, None), 0.25)
    epochs.load_data().add_proj(mne.compute_proj_epochs(epochs, n_eeg=2)).apply_proj()
    cov = compute(epochs[::2])
    assert cov.groups_.max() > 0
    epochs.info["bads"] = epochs.ch_names[11:13]
    again = compute(epochs[::2], **cov.settings_)
    assert cov.score(epochs[1::2]) > again.score(epochs[1::2]) - 0.01 * 28 * 32
