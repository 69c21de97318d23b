"""The error rates of the tests of links and of whiteness, and what they warn of."""

import re
import warnings

import mne
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_close, read_grasshopper
from mne_connectivity import read_connectivity
from scipy import stats
from scipy.signal import fftconvolve, lfilter

import mne_dynamics as md
from mne_dynamics.mvar._links import _fit_weighted, link_statistics, paired_pvalues
from mne_dynamics.mvar._sample import Sample

N = 8
ABSENT = ~np.eye(N, dtype=bool)
ABSENT[0, 1] = False


def signals(rng, *shape, gains=1):
    """Draw autoregressions, of which the first drives the second."""
    e = gains * rng.standard_normal(shape)
    e[..., 1, :] += 0.15 * lfilter([0, 1], [1, -0.9, 0.3], e[..., 0, :])
    return lfilter([1], [1, -0.9, 0.3], e)


def wrap(x, sfreq=200):
    kind = mne.io.RawArray if x.ndim == 2 else mne.EpochsArray
    return kind(x, mne.create_info(x.shape[-2], sfreq, "eeg"))


def links(inst, model=None, **options):
    model = (model or md.MVAR(3)).fit(inst)
    return model.test_links(inst, correction=None, **options).get_data("dense")


def line(rng, freq, size):
    phases = 2 * np.pi * freq * np.arange(8000) / 200 + rng.uniform(0, 7, (N, 1))
    return signals(rng, N, 8000) + size * np.sin(phases)


def overlapping(rng):
    epochs = mne.make_fixed_length_epochs(wrap(signals(rng, N, 4000)), 1, overlap=0.7)
    epochs = epochs.load_data().apply_baseline((None, None))
    return epochs[rng.permutation(len(epochs))]


def bursts(rng):
    gains = np.ones((N, 4000))
    gains[:6] = rng.lognormal(0, 0.6, 200).repeat(20)
    return wrap(signals(rng, N, 4000, gains=gains))


def bumps(rng, times):
    return np.exp(-0.5 * ((times - rng.uniform(30, 45, (N, 1))) / 3) ** 2)


def varying_response(rng):
    sizes, shifts = rng.normal(0, 2, (2, 60, 1, 1))
    x = signals(rng, 60, N, 100) + sizes * bumps(rng, np.arange(100) - shifts)
    return wrap(x)


def spikes(rng):
    x = signals(rng, N, 4000)
    x[np.arange(N), rng.integers(3900, size=(12, 1)) + np.arange(N) % 3] += 15
    return wrap(x)


def spliced_line(rng):
    phases = 0.5 * np.pi * np.arange(6000) + rng.uniform(0, 7, 10).repeat(600)
    noise = np.sin(np.roll(phases, 90) + rng.uniform(0, 7, (N, 1)))
    return wrap(signals(rng, N, 6000) + noise)


CONFOUNDS = dict(
    spliced_line=spliced_line,
    drift=lambda rng: wrap(
        signals(rng, N, 6000) + rng.normal(size=(N, 1)) * np.linspace(0, 8, 6000)
    ),
    varying_response=varying_response,
    periodic_response=lambda rng: wrap(
        signals(rng, N, 4000) + 4 * bumps(rng, np.arange(4000) % 90)
    ),
    spikes=spikes,
    mains=lambda rng: wrap(line(rng, 50.03, 0.3)),
    slow_line=lambda rng: wrap(line(rng, 16.7, 2)),
    mains_in_epochs=lambda rng: wrap(
        line(rng, 60, 1).reshape(N, 50, -1).swapaxes(0, 1)
    ),
    overlap=overlapping,
    variance=lambda rng: wrap(
        signals(rng, 40, N, 100) * rng.lognormal(0, 0.6, (40, 1, 1))
    ),
    bursts=bursts,
    band_passed=lambda rng: wrap(signals(rng, N, 4000)).filter(1, 50, method="iir"),
    low_order=lambda rng: wrap(
        lfilter([1], np.r_[1, np.zeros(7), -0.7], signals(rng, N, 4000))
    ),
)


def assert_nominal(pvalues):
    """Require the true link, and 5% of 330 absent ones within three standard errors."""
    assert 0.014 < np.mean(np.array(pvalues)[:, ABSENT] < 0.05) < 0.086
    assert np.median(np.array(pvalues)[:, 0, 1]) < 1e-4


@pytest.mark.filterwarnings("ignore:The data are low-passed")
@pytest.mark.parametrize("name", CONFOUNDS)
def test_confounds_invent_no_links(name):
    assert_nominal([links(CONFOUNDS[name](np.random.default_rng(k))) for k in range(6)])


@pytest.mark.parametrize(
    "shape, freq", [((3, 400), 50), ((3, 400), 60.3), ((8, 3, 100), 50)]
)
def test_a_faint_line_in_short_data_is_named_and_invents_no_links(shape, freq):
    """Left in, these lines make a fifth or more of the absent links significant."""
    found, named = [], 0
    for rng in np.random.default_rng(0).spawn(30):
        phases = rng.uniform(0, 7, (3, 1)) + rng.uniform(0, 7, (*shape[:-2], 1, 1))
        line = np.sin(2 * np.pi * freq * np.arange(shape[-1]) / 200 + phases)
        inst = wrap(signals(rng, *shape) + 0.45 * line)
        p = md.MVAR(5).fit(inst).test_links(inst, correction=None)
        found.append(p.get_data("dense")[ABSENT[:3, :3]])
        named += "lines at" in p.attrs["removed"]
    assert np.mean(np.less(found, 0.05)) < 0.1 and named > 24


def test_evoked_response():
    removed, named = [], []
    for rng in np.random.default_rng(0).spawn(6):
        bump = np.exp(-0.5 * ((np.arange(1000) - rng.uniform(30, 40, (N, 1))) / 3) ** 2)
        x = signals(rng, 3, N, 1000) + 3 * bump
        removed.append(links(wrap(x), md.MVAR(3, subtract_evoked=True)))
        with pytest.warns(RuntimeWarning, match="evoked.*subtract_evoked=True"):
            named.append(links(wrap(signals(rng, 40, N, 100) + 3 * bump[:, :100])))
    assert_nominal(removed)
    assert_nominal(named)


def test_surrogates_after_subtracting_few_trials():
    model, found = md.MVAR(2, subtract_evoked=True), []
    for rng in np.random.default_rng(0).spawn(5):
        epochs = wrap(signals(rng, 3, N, 600))
        found.append(links(epochs, model, n_surrogates=21, rng=rng)[ABSENT])
    assert 0.01 < np.mean(np.array(found) < 0.05) < 0.08


def test_confounds_in_other_units_and_order():
    rng = np.random.default_rng(0)
    x = line(rng, 50, 1) * rng.lognormal(0, 0.5, 80).repeat(100)
    other = links(wrap(x[::-1] * np.geomspace(1e-13, 1, N)[:, None]))
    assert_close(other[::-1, ::-1], links(wrap(x)), 1e-3)


def test_lines_against_statsmodels():
    rng = np.random.default_rng(0)
    x, unmixing = signals(rng, 3, 300) * rng.lognormal(0, 0.5, 300), np.eye(3) + 0.3
    past, y = np.vstack([x[:, 1:-1], x[:, :-2]]).T, x[2, 2:]
    blocks, tested = [(unmixing @ x).T[:, None]], np.eye(11)[[0, 3]]
    wave, ramp = np.exp(0.2j * np.pi * np.arange(298)), np.arange(298) / 298
    waves = [part(wave * w) for part in (np.real, np.imag) for w in (1, ramp)]
    design = np.column_stack([past, np.ones(298), *waves])
    sample = Sample(blocks, 2, 0, np.linalg.inv(unmixing), 100, lines=np.array([0.1]))
    values, dof = link_statistics(sample)
    # The level is counted both as the intercept and among the lines.
    expected = sm.OLS(y, design).fit().f_test(tested)
    assert dof == expected.df_denom - 1
    assert values[2, 0] / dof == pytest.approx(expected.fvalue / expected.df_denom)


@pytest.mark.parametrize("values", [8_000_000, 1500])
def test_pairing_against_loops(values, monkeypatch):
    """Weighted least squares, every pair of trials and every shift, one by one."""
    monkeypatch.setattr("mne_dynamics.mvar._links._BATCH", values)
    rng, unmixing = np.random.default_rng(0), np.eye(3) + 0.3
    x = signals(rng, 26, 3, 12) * rng.lognormal(0, 0.5, (26, 1, 1)) + 1
    sample = Sample(
        [(unmixing @ x).transpose(2, 0, 1)], 2, 0, np.linalg.inv(unmixing), 100
    )
    gains = _fit_weighted(sample)[1]
    assert np.corrcoef(np.log(gains), np.log(x.std(axis=(1, 2))))[0, 1] < -0.7
    columns = np.hstack([x[..., 2:], x[..., 1:-1], x[..., :-2], np.ones((26, 1, 10))])
    columns = (columns * gains[:, None, None]).swapaxes(1, 2).reshape(260, 10)
    y, lags, rest = columns[:, 2], columns[:, [3, 6]], columns[:, [4, 5, 7, 8, 9]]
    z = lags - rest @ np.linalg.lstsq(rest, lags)[0]
    r, e = sm.OLS(y, rest).fit().resid, sm.OLS(y, columns[:, 3:]).fit().resid
    z, r, e = z.reshape(26, 10, 2), r.reshape(26, 10), e.reshape(26, 10)
    paired, shifted = np.zeros((2, 2, 2))
    for run in np.split(np.arange(26), 1 + (values == 1500)):
        scores = np.array([e[a] @ z[b] for a in run for b in run if a != b])
        paired += scores.T @ scores / (len(run) - 1)
        rolled = [np.roll(r[run].ravel(), k) for k in range(10 * len(run))]
        scores = rolled @ z[run].reshape(-1, 2)
        shifted += scores.T @ scores / len(scores)
    own, expected = np.einsum("at,atk->ak", r, z), []
    for precision in np.linalg.inv([paired, shifted]):
        scatter = np.trace(precision @ np.cov(own.T)) * 26 / 2
        value = own.sum(0) @ precision @ own.sum(0) / 2 * (1 - 6 / 260)
        expected.append(stats.f.sf(value / max(scatter, 1), 2, 50))
    assert paired_pvalues(sample)[2, 0] == pytest.approx(max(expected))


def test_field_spread_and_time_reversal():
    false, true = [], []
    for rng in np.random.default_rng(0).spawn(4):
        poles = np.linspace(-0.5, 0.9, 12)
        rest = np.array(
            [lfilter([1], [1, -a], rng.standard_normal(6000)) for a in poles]
        )
        x = 0.3 * rng.standard_normal((N, 12)) @ rest + signals(rng, N, 6000)
        x[1, 2:] += 0.6 * x[0, :-2]
        with pytest.warns(RuntimeWarning, match="field spread.*time_reversed=True"):
            assert np.mean(links(wrap(x))[ABSENT] < 0.05) > 0.4
        true.append(links(wrap(x), time_reversed=True)[0, 1])
        x[1, 2:] -= 0.6 * x[0, :-2]
        false.append(links(wrap(x[2:]), time_reversed=True)[ABSENT[2:, 2:]])
    assert np.mean(np.array(false) < 0.05) < 0.08 and max(true) < 0.01


def test_correlated_innovations_alone_are_no_field_spread():
    x = np.linalg.cholesky([[1, 0.6], [0.6, 1]]) @ np.random.default_rng(0).normal(
        size=(2, 5000)
    )
    x[0] = lfilter([1], [1, -0.5], x[0])
    x[1, 1:] += 0.5 * x[0, :-1]
    assert links(wrap(x))[0, 1] < 1e-9


def test_too_few_surrogates():
    raw = wrap(signals(np.random.default_rng(0), 3, 2000))
    model = md.MVAR(2).fit(raw)
    with pytest.warns(RuntimeWarning, match="n_surrogates=50 is too few.*at least 120"):
        model.test_links(raw, n_surrogates=50, rng=0)
    assert model.test_links(raw, n_surrogates=120, rng=0).get_data().min() < 0.05


def test_late_link():
    x = signals(np.random.default_rng(0), 3, 6000)
    x[2, 45:] += 0.3 * x[0, :-45]
    with pytest.warns(RuntimeWarning, match="'0' to '2' at a lag of 45 .*at least 47"):
        md.MVAR().fit(wrap(x))
    with pytest.warns(RuntimeWarning, match="lag of 45 .*Resample to 64 Hz"):
        links(wrap(x))
    assert links(wrap(x), md.MVAR(50))[0, 2] < 1e-9
    epochs = wrap(x.reshape(3, 20, 300).swapaxes(0, 1))
    sliding = md.SlidingMVAR(2, window=0.6, step=0.6).fit(epochs)
    with pytest.warns(RuntimeWarning, match="'0' to '2' at a lag of 45 "):
        sliding.test_links(epochs)
    with pytest.warns(RuntimeWarning, match="'0' to '2' at a lag of 45 "):
        md.compare_connectivity(
            md.MVAR(2), epochs[:10], epochs[10:], "coh", freqs=[9], n_permutations=20
        )


@pytest.mark.parametrize("n_channels", [2, 24])
def test_measures_name_an_evoked_response(n_channels, tmp_path):
    x = signals(np.random.default_rng(0), 40, n_channels, 100)
    plain = md.MVAR(2).fit(wrap(x)).granger_causality().get_data()
    x[:, :2] += 8 * np.exp(-0.5 * ((np.arange(100) - np.c_[[48, 51]]) / 2) ** 2)
    md.MVAR(2).fit(wrap(x)).save(tmp_path / "model.h5")
    model = md.read_mvar(tmp_path / "model.h5")
    for call in (
        model.granger_causality,
        lambda: model.connectivity("pdc", freqs=[9]),
        lambda: model.confidence_bands(wrap(x), "coh", freqs=[9], n_resamples=20),
    ):
        with pytest.warns(RuntimeWarning, match="evoked.*subtract_evoked=True"):
            call()
    model = md.MVAR(2, subtract_evoked=True).fit(wrap(x))
    np.testing.assert_allclose(model.granger_causality().get_data(), plain, atol=0.005)


@pytest.mark.parametrize(
    "shape, order, variance",
    [((30, 12, 60), 6, 0), ((10, 1000), 8, 0), ((40, 4, 80), 2, 0.5)],
)
def test_whiteness_has_uniform_pvalues(shape, order, variance):
    pvalues = []
    for rng in np.random.default_rng(0).spawn(30):
        x = signals(rng, *shape) * rng.lognormal(0, variance, (*shape[:-2], 1, 1))
        pvalues.append(md.MVAR(order).fit(x, sfreq=200).test_whiteness(x)[1])
    assert np.mean(np.less(pvalues, 0.05)) <= 0.14 and 0.3 < np.mean(pvalues) < 0.75
    assert md.MVAR(1).fit(x, sfreq=200).test_whiteness(x)[1] < 1e-3


def test_real_eeg_from_different_moments(data_dir):
    data = mne.io.read_raw(data_dir / "eeg_visual/test_raw.set").get_data()
    pvalues = []
    for rng in np.random.default_rng(0).spawn(6):
        starts = 3800 * np.arange(N) + rng.integers(800, size=N)
        times = starts[:, None] + np.arange(3000)
        raw = wrap(data[rng.choice(32, (N, 1), replace=False), times], 128)
        with warnings.catch_warnings(action="ignore"):
            pvalues.append(links(raw, md.MVAR())[~np.eye(N, dtype=bool)])
    assert np.mean(np.array(pvalues) < 0.05) < 0.086


@pytest.mark.filterwarnings("ignore:The data are low-passed")
@pytest.mark.parametrize("band", [(1, 30), (8, 13)])
def test_band_passed_eeg_from_different_trials(data_dir, band):
    epochs = mne.read_epochs(data_dir / "eeg_spatial_cue/cue-epo.fif")
    x, pvalues = epochs.filter(*band, method="iir").get_data(), []
    for rng in np.random.default_rng(0).spawn(6):
        order, picks = rng.permutation(len(x)), rng.choice(19, 6, replace=False)
        apart = np.stack([x[np.roll(order, 2**k), c] for k, c in enumerate(picks)], 1)
        model = md.MVAR(5, subtract_evoked=True)
        pvalues.append(links(wrap(apart, 128), model)[~np.eye(6, dtype=bool)])
    assert np.mean(np.array(pvalues) < 0.05) < 0.09 and np.mean(pvalues) < 0.7


@pytest.mark.filterwarnings("ignore:The data are ")
def test_very_smooth_trials_have_no_links_and_no_overlap():
    """A ridge rescues their fit, and their errors are far from white."""
    found = []
    for rng in np.random.default_rng(0).spawn(4):
        x = rng.standard_normal((30, 4, 1500)).cumsum(axis=2)
        for _ in range(2):
            x = mne.filter.filter_data(x, 500, 1, 30, method="iir")
        epochs = wrap(x[..., 500:1000], 500)
        p = md.MVAR(30).fit(epochs).test_links(epochs, correction=None)
        assert "overlap" not in p.attrs["removed"]
        found.append(p.get_data("dense")[~np.eye(4, dtype=bool)])
    assert np.mean(np.less(found, 0.05)) < 0.12


def test_filtered_data_at_a_high_order_keep_a_positive_variance():
    x = signals(np.random.default_rng(0), 80, 4, 240)
    epochs = wrap(x, 160).filter(1, 30, method="iir")
    with pytest.warns(RuntimeWarning) as caught:
        for order in range(16, 31, 2):
            assert np.linalg.eigvalsh(md.MVAR(order).fit(epochs).residual_cov_)[0] > 0
    assert any("tiny ridge" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "name, words",
    [
        ("mains", "lines at 50.0 Hz"),
        ("drift", "drift"),
        ("spikes", "jump together"),
        ("varying_response", "a response that varies"),
        ("periodic_response", "repeats every 0.450 s"),
        ("overlap", "overlap"),
    ],
)
def test_what_is_removed_is_named_and_can_be_kept(name, words, tmp_path):
    inst = CONFOUNDS[name](np.random.default_rng(0))
    model = md.MVAR(3).fit(inst)
    with warnings.catch_warnings(action="ignore"):
        cleaned, given = (model.test_links(inst, clean=k) for k in (True, False))
    assert words in cleaned.attrs["removed"] and given.attrs["removed"] == ""
    assert not np.allclose(cleaned.get_data(), given.get_data())
    with warnings.catch_warnings(action="ignore"):  # mne-connectivity's, of netCDF
        cleaned.save(tmp_path / "p.nc")
    assert words in read_connectivity(tmp_path / "p.nc").attrs["removed"]


def test_the_null_is_named_and_corrections_match_statsmodels():
    rng = np.random.default_rng(0)
    raw, model = wrap(signals(rng, 4, 2000)), md.MVAR(2)
    plain, off = model.fit(raw).test_links(raw, correction=None), ~np.eye(4, dtype=bool)
    assert (plain.attrs["null"], plain.attrs["removed"]) == ("F", "")
    for ours, theirs in dict(holm="holm", fdr="fdr_bh").items():
        expected = sm.stats.multipletests(plain.get_data("dense")[off], method=theirs)
        found = model.test_links(raw, correction=ours).get_data("dense")
        assert_close(found[off], expected[1])
    assert model.fit(raw := bursts(rng)).test_links(raw).attrs["null"] == "pairing"


@pytest.mark.parametrize("kind", [md.MVAR, md.BlindIdentification])
@pytest.mark.parametrize("sfreq", [1000, 5000])
def test_a_spread_delay_is_named_and_the_remedy_works(kind, sfreq):
    x = np.random.default_rng(0).standard_normal((2, 60 * sfreq))
    x = lfilter([1], [1, -np.exp(-50 / sfreq)], x)
    kind().fit(x, sfreq=sfreq)
    path = np.exp(-0.5 * ((np.arange(sfreq // 4) / sfreq - 0.15) / 0.01) ** 2)
    x[1] += 0.7 * fftconvolve(x[0], path / path.sum())[: x.shape[1]]
    with pytest.warns(RuntimeWarning, match=r"'0' to '1' .*\(0.1[345].*") as caught:
        kind().fit(x, sfreq=sfreq)
    rate = float(re.search(r"Resample to (\d+) Hz", str(caught[0].message))[1])
    with warnings.catch_warnings(action="ignore"):
        model = kind().fit(wrap(x, sfreq).resample(rate))
    freqs = np.arange(1, 11)
    truth = 0.7 * np.exp(-0.5 * (2 * np.pi * freqs * 0.01) ** 2)
    if kind is md.MVAR:
        found, truth = (
            model.connectivity("coh", freqs=freqs),
            truth / np.hypot(1, truth),
        )
    else:
        found = model.transfer_function(freqs=freqs)
    assert np.mean(abs(abs(found.get_data("dense")[0, 1]) - truth)) < 0.06


def test_whiteness_names_a_delay_beyond_its_lags():
    x = signals(np.random.default_rng(0), 2, 6000)
    x[0, 80:] += 0.3 * lfilter([1, -0.9, 0.3], [1], x[1, :-80])
    with pytest.warns(RuntimeWarning, match="'1' to '0' at a lag of 80"):
        assert md.MVAR(4).fit(x, sfreq=200).test_whiteness(x)[1] > 0.05


def test_a_sound_drives_spikes_and_not_the_reverse(data_dir):
    found = links(wrap(np.array(read_grasshopper(data_dir)), 1000), md.MVAR(20))
    assert found[0, 1] < 1e-20 and found[1, 0] > 0.05
