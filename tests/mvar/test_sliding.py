"""SlidingMVAR against separate fits, the paper's dip, and its error rates."""

import mne
import numpy as np
import pytest
from helpers import assert_close
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

import mne_dynamics as md
from mne_dynamics.simulation import simulate_chain, simulate_tapping


@pytest.mark.parametrize("step", [0.07, 1.0, 1.5])
def test_windows_equal_separate_fits(step):
    raw = simulate_chain(12, rng=0)[0].set_annotations(mne.Annotations(5, 0.5, "BAD"))
    sliding = md.SlidingMVAR(2, window=1, step=step).fit(raw)
    starts = sliding.times_ - 0.495
    assert np.all((starts < 4.001) | (starts > 5.499)) and starts[-1] > 11 - step
    pdc = sliding.connectivity("pdc", freqs=[10, 20]).get_data("dense")
    for k in (0, 2, -1):
        model = md.MVAR(2).fit(raw.copy().crop(round(starts[k], 2), starts[k] + 0.99))
        assert sliding.synchronization_[k] == pytest.approx(model.synchronization_)
        normalized = sliding.normalized_synchronization_[k]
        assert normalized == pytest.approx(model.normalized_synchronization_)
        assert_close(
            pdc[..., k], model.connectivity("pdc", freqs=[10, 20]).get_data("dense")
        )
    assert sliding.compute_tfr().sfreq == pytest.approx(1 / step)
    assert_close(sliding.compute_tfr().data[..., -1], model.compute_psd().get_data())


def test_tapping_dips_at_contact(tmp_path):
    info = mne.pick_info(md.simulation.make_info(), range(0, 306, 8))
    tapping = simulate_tapping(md.simulation.make_forward(info, grade=2), info, rng=0)
    sliding = md.SlidingMVAR(3, window=0.1, step=0.02)
    sliding.fit(tapping.raw, events=tapping.contacts).save(tmp_path / "s.h5")
    copy = md.read_sliding_mvar(tmp_path / "s.h5")
    s, far = copy.synchronization_, abs(copy.times_) > 0.25
    assert abs(copy.times_[s.argmin()]) < 0.04
    assert s.min() < s[far].mean() - 5 * s[far].std()
    np.testing.assert_array_equal(
        copy.plot_synchronization().axes[0].lines[0].get_ydata(), s
    )


def test_short_and_flat_windows():
    raw = simulate_chain(5, rng=0)[0]
    with pytest.raises(ValueError, match="too short.*ridge='auto'"):
        md.SlidingMVAR(6, window=0.3, step=0.1).fit(raw)
    sliding = md.SlidingMVAR(6, window=0.3, step=0.1, ridge="auto").fit(raw)
    assert sliding.ridge_ > 0 and np.isfinite(sliding.synchronization_).all()
    raw[1, 200:330] = 0
    with pytest.raises(ValueError, match="flat or redundant in the window at 2.495"):
        md.SlidingMVAR(2, window=1, step=0.5).fit(raw)


def test_real_seizure(data_dir):
    raw = mne.io.read_raw(data_dir / "ecog_seizure/sample_ecog.edf")
    raw.info["bads"] = ["EKGL", "EKGR"]
    sliding = md.SlidingMVAR(3, window=2, step=0.5).fit(raw)
    # The offsets of these channels are far larger than their signals.
    x = raw.get_data(sliding.ch_names_)
    x = 1e6 * x[:, : round(2 * raw.info["sfreq"])]
    expected = np.linalg.slogdet(VAR(x.T).fit(3).sigma_u_mle)[1] + 2 * 76 * np.log(1e-6)
    assert sliding.synchronization_[0] == pytest.approx(expected, abs=1e-3)


def test_choice_of_order():
    raw = simulate_chain(60, rng=0)[0]
    sliding = md.SlidingMVAR("bic", window=20, step=20, max_order=6).fit(raw)
    each = [
        md.MVAR(max_order=6).fit(raw.copy().crop(start, start + 19.99)).criteria_
        for start in (0, 20, 40)
    ]
    for name, curve in sliding.criteria_.items():
        assert_close(curve, np.mean([curves[name] for curves in each], axis=0))
    fixed = md.SlidingMVAR(2, window=20, step=20).fit(raw)
    assert sliding.order_ == 2 and len(sliding.plot_order().axes[0].lines) == 5
    assert_close(sliding.synchronization_, fixed.synchronization_)
    with pytest.raises(ValueError, match="No orders were compared"):
        fixed.plot_order()


def passing(seed, link=0.3, n=3, n_trials=40):
    """Make trials of 1.5 s at 100 Hz, with a link from 0.5 to 1 s."""
    e = np.random.default_rng(seed).standard_normal((n_trials, n, 200))
    e[:, 1, 100:150] += link * lfilter([0, 1], [1, -0.5], e[:, 0])[:, 100:150]
    return lfilter([1], [1, -0.5], e)[..., 50:]


def fitted(x, order=1, **options):
    return md.SlidingMVAR(order, window=0.25, step=0.25, **options).fit(x, sfreq=100)


def test_links_of_a_window_are_those_of_its_own_fit():
    x = passing(0)
    found = fitted(x).test_links(x, correction=None, clean=False, n_jobs=2)
    part = x[..., 50:75]
    expected = md.MVAR(1).fit(part, sfreq=100).test_links(part, correction=None)
    assert_close(found.get_data("dense")[..., 2], expected.get_data("dense"))
    assert_close(found.times, 0.12 + 0.25 * np.arange(6))


CHANGES = dict(
    plain=lambda x, rng: x,
    variance=lambda x, rng: x * rng.lognormal(0, 0.6, (40, 1, 1)),
    line_noise=lambda x, rng: (
        x + np.sin(2.5 * np.arange(150) + rng.uniform(0, 7, (40, 1, 1)) + np.c_[:3])
    ),
    uneven=lambda x, rng: [each[:, : rng.integers(110, 151)] for each in x],
)


@pytest.mark.parametrize("name", CHANGES)
def test_when_a_link_appears(name):
    """Of 30 runs, 5% have a false link in more than four only once in 60 times."""
    false, uncorrected = 0, []
    for seed in range(30):
        x = CHANGES[name](passing(seed), np.random.default_rng(100 + seed))
        model = fitted(x)
        p, plain = (
            model.test_links(x, correction=k).get_data("dense") for k in ("holm", None)
        )
        assert p[0, 1, 2:4].max() < 0.01
        p[0, 1, 2:4] = 1
        false += p.min() < 0.05
        uncorrected.append(plain[[0, 1, 1, 2, 2], [2, 0, 2, 0, 1]].ravel() < 0.05)
    assert false <= 4 and 0.02 < np.mean(np.concatenate(uncorrected)) < 0.075


def test_an_evoked_response_is_named_and_left_out(tmp_path):
    x = passing(0, 0) + 4 * np.exp(
        -0.5 * ((np.arange(150) - np.c_[[58, 61, 64]]) / 2) ** 2
    )
    fitted(x).save(tmp_path / "s.h5")
    model = md.read_sliding_mvar(tmp_path / "s.h5")
    with pytest.warns(RuntimeWarning, match="evoked.*subtract_evoked=True"):
        model.connectivity("gc")
    with pytest.warns(RuntimeWarning, match="evoked"):
        found = model.test_links(x)
    assert found.get_data().min() > 0.05 and "evoked" in found.attrs["removed"]
    assert model.test_links(x, clean=False).attrs["removed"] == ""
    assert fitted(x, subtract_evoked=True).connectivity("gc").get_data().max() < 0.05


def test_bands_cover_a_passing_link():
    truth, covered = np.array([0, 0, 1, 1, 0, 0]) * 0.3 / np.hypot(0.3, 0.5), []
    for seed in range(25):
        x = passing(seed, n=2)
        options = dict(freqs=[0], level=0.8, n_resamples=40, rng=seed)
        bands = fitted(x).confidence_bands(x, "pdc", **options)
        lower, upper = (each.get_data("dense")[0, 1, 0] for each in bands)
        covered.append((lower <= truth) & (truth <= upper))
    assert 0.7 < np.mean(covered) < 0.9
    again = fitted(x).confidence_bands(x, "pdc", n_jobs=2, **options)
    assert_close(again[1].get_data(), bands[1].get_data(), 1e-9)


def test_windows_of_raw_with_and_without_events():
    x = passing(0)
    raw = mne.io.RawArray(np.hstack(list(x)), mne.create_info(3, 100, "eeg"), 70)
    events = np.c_[120 + 150 * np.arange(40), np.zeros(40, int), np.ones(40, int)]
    model = md.SlidingMVAR(1, window=0.25, step=0.25)
    found = model.fit(raw, events=events, tmax=0.99).test_links(raw, events=events)
    assert_close(found.get_data(), fitted(x).test_links(x).get_data())
    with pytest.raises(ValueError, match="fitted to trials.*same events"):
        model.test_links(raw)
    raw = simulate_chain(40, rng=0)[0].set_annotations(mne.Annotations(12, 1, "BAD"))
    model = md.SlidingMVAR(2, window=10, step=10).fit(raw)
    p = model.test_links(raw).get_data("dense")
    assert np.argwhere(p < 0.05)[:, :2].tolist() == 3 * [[0, 1]] + 3 * [[1, 2]]
    bands = model.confidence_bands(raw, "gc", freqs=[10], n_resamples=20, rng=0)
    line = model.plot_connectivity("gc", bands=bands).axes[1].lines[0]
    assert np.isnan(line.get_ydata()).tolist() == [False, True, False, False]


def test_a_raw_needs_the_events_of_the_fit(tmp_path):
    raw = mne.io.RawArray(np.hstack(list(passing(0))), mne.create_info(3, 100, "eeg"))
    events = np.c_[150 * np.arange(40), np.zeros(40, int), np.ones(40, int)]
    model = md.SlidingMVAR(1, window=0.25, step=0.25)
    model.fit(raw, events=events, tmin=0, tmax=1.49).save(tmp_path / "s.h5")
    for each in model, md.read_sliding_mvar(tmp_path / "s.h5"):
        with pytest.raises(ValueError, match="Pass the same events"):
            each.test_links(raw)
        with pytest.raises(ValueError, match="Pass the same events"):
            each.confidence_bands(raw, "pdc")


def test_short_windows_of_unrelated_real_eeg(data_dir):
    """Each channel is from a moment of its own, and has line noise."""
    x = mne.io.read_raw(data_dir / "eeg_visual/test_raw.set").get_data()
    pvalues, lower, links = [], [], ~np.eye(3, dtype=bool)
    for rng in np.random.default_rng(0).spawn(6):
        times = 9000 * np.c_[:3] + rng.integers(6000, size=(3, 1)) + np.arange(2560)
        data = x[rng.choice(32, (3, 1), replace=False), times]
        model = md.SlidingMVAR(5, window=2, step=4).fit(data, sfreq=128)
        pvalues.append(model.test_links(data, correction=None).get_data("dense")[links])
        bands = model.confidence_bands(data, "pdc", freqs=[10], n_resamples=60, rng=0)
        lower.append(bands[0].get_data("dense")[links])
    assert np.mean(np.less(pvalues, 0.05)) < 0.09 and np.mean(pvalues) < 0.7
    assert np.mean(np.greater(lower, 0)) < 0.09


def test_windows_pool_the_trials_that_reach_them():
    x = passing(0)
    trials = [each[:, : (60, 110, 150)[k % 3]] for k, each in enumerate(x)]
    model = md.SlidingMVAR(1, window=0.25, step=0.25).fit(trials, sfreq=100, tmin=-0.5)
    assert_close(model.times_, [-0.38, -0.13, 0.12, 0.37])
    expected = fitted(x[np.arange(40) % 3 > 0]).synchronization_[2:4]
    assert_close(model.synchronization_[2:], expected)
    assert model.test_links(trials).get_data("dense")[0, 1, 2] < 0.01
    assert len(model.plot_synchronization().axes[1].lines[0].get_xdata()) == 150


def test_plot_of_bands_and_tests():
    x = passing(0)
    model, options = fitted(x), dict(n_resamples=40, rng=0)
    p, bands = (
        model.test_links(x),
        model.confidence_bands(x, "pdc", freqs=[5], **options),
    )
    shade, bars = model.plot_connectivity(bands=bands, pvalues=p).axes[1].collections
    edges = {*bands[0].get_data("dense")[0, 1, 0], *bands[1].get_data("dense")[0, 1, 0]}
    assert set(shade.get_paths()[0].vertices[:, 1]) == edges
    assert_close([path.vertices[0, 0] for path in bars.get_paths()], [0.495, 0.745])
    bands = model.confidence_bands(x, "pdc", freqs=[5, 20], **options)
    image = model.plot_connectivity(bands=bands).axes[1].collections[0]
    np.testing.assert_array_equal(
        image.get_alpha() == 1, bands[0].get_data("dense")[0, 1] > 0
    )
    with pytest.raises(ValueError, match="test_links, with the channels and windows"):
        fitted(x[..., :100]).plot_connectivity(pvalues=p)
