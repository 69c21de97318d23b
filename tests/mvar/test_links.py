"""The error rates of the tests of links and of whiteness, and what they warn of."""

import warnings

import mne
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_close
from scipy.signal import lfilter

import mne_dynamics as md
from mne_dynamics.mvar._links import link_statistics, robust_statistics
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


def spliced_hum(rng):
    phases = 0.5 * np.pi * np.arange(6000) + rng.uniform(0, 7, 10).repeat(600)
    hum = np.sin(np.roll(phases, 90) + rng.uniform(0, 7, (N, 1)))
    return wrap(signals(rng, N, 6000) + hum)


CONFOUNDS = dict(
    spliced_hum=spliced_hum,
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
    loudness=lambda rng: wrap(
        signals(rng, 40, N, 100) * rng.lognormal(0, 0.6, (40, 1, 1))
    ),
    bursts=bursts,
    low_order=lambda rng: wrap(
        lfilter([1], np.r_[1, np.zeros(7), -0.7], signals(rng, N, 4000))
    ),
)


def assert_nominal(pvalues):
    """Require the true link, and 5% of 330 absent ones within three standard errors."""
    assert 0.014 < np.mean(np.array(pvalues)[:, ABSENT] < 0.05) < 0.086
    assert np.median(np.array(pvalues)[:, 0, 1]) < 1e-4


@pytest.mark.parametrize("name", CONFOUNDS)
def test_confounds_invent_no_links(name):
    assert_nominal([links(CONFOUNDS[name](np.random.default_rng(k))) for k in range(6)])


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


def test_lines_and_sandwich_against_statsmodels():
    rng = np.random.default_rng(0)
    x, unmixing = signals(rng, 3, 300) * rng.lognormal(0, 0.5, 300), np.eye(3) + 0.3
    past, y = np.vstack([x[:, 1:-1], x[:, :-2]]).T, x[2, 2:]
    blocks, tested = [(unmixing @ x).T[:, None]], np.eye(11)[[0, 3]]
    wave, ramp = np.exp(0.2j * np.pi * np.arange(298)), np.arange(298) / 298
    waves = [part(wave * w) for part in (np.real, np.imag) for w in (1, ramp)]
    design = np.column_stack([past, np.ones(298), *waves])
    sample = Sample(blocks, 2, 0, lines=np.array([0.1]))
    values, dof = link_statistics(sample, unmixing)
    # The level is counted both as the intercept and among the lines.
    expected = sm.OLS(y, design).fit().f_test(tested)
    assert dof == expected.df_denom - 1
    assert values[2, 0] / dof == pytest.approx(expected.fvalue / expected.df_denom)
    others = np.delete(design, [0, 3], axis=1)
    errors = sm.OLS(y, others).fit().resid
    scores = np.array([errors * sm.OLS(past[:, k], others).fit().resid for k in (0, 3)])
    score_test = scores.sum(1) @ np.linalg.solve(scores @ scores.T, scores.sum(1))
    found = robust_statistics(sample, unmixing, dof)[2, 0]
    assert found == pytest.approx(score_test / 2 * (dof + 2) / 298)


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
    with pytest.warns(RuntimeWarning, match="'0' to '2' at a lag of 45 .*max_order"):
        md.MVAR().fit(wrap(x))
    with pytest.warns(RuntimeWarning, match="lag of 45 .*Raise the order"):
        links(wrap(x))
    assert links(wrap(x), md.MVAR(50))[0, 2] < 1e-9


@pytest.mark.parametrize(
    "shape, order, loudness",
    [((30, 12, 60), 6, 0), ((10, 1000), 8, 0), ((40, 4, 80), 2, 0.5)],
)
def test_whiteness_has_uniform_pvalues(shape, order, loudness):
    pvalues = []
    for rng in np.random.default_rng(0).spawn(30):
        x = signals(rng, *shape) * rng.lognormal(0, loudness, (*shape[:-2], 1, 1))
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
