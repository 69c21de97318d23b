"""Source estimates, trials of unequal length, units, and generators of every kind."""

import mne
import numpy as np
import pytest
from helpers import assert_close

import mne_dynamics as md

RAW = md.simulation.simulate_chain(20, rng=0)[0]


def estimate(half, vertices=([0, 1], [0, 1]), tmin=0, tstep=0.01, subject="a"):
    data = np.split(RAW.get_data(), 2, axis=1)[half]
    return mne.SourceEstimate(data, list(vertices), tmin, tstep, subject)


@pytest.mark.parametrize(
    "change, message",
    [
        (dict(tstep=0.002), "one sampling rate, got 100 to 500"),
        (dict(vertices=([5, 6, 7], [9])), "same subject and vertices"),
        (dict(subject="b"), "same subject and vertices"),
    ],
)
def test_unlike_estimates_are_not_pooled(change, message):
    with pytest.raises(ValueError, match=message):
        md.MVAR(2).fit([estimate(0), estimate(1, **change)])


def test_estimates_must_match_the_fit():
    model = md.MVAR(2).fit(estimate(0))
    with pytest.raises(ValueError, match="lh 0"):
        model.predict(estimate(1, vertices=([5, 6, 7], [9])))
    with pytest.raises(ValueError, match="one sampling rate"):
        model.predict(estimate(1, tstep=0.02))
    with pytest.raises(ValueError, match="one sampling rate"):
        md.MVAR(2).fit(estimate(0), sfreq=250)


def test_first_times_matter_only_where_trials_are_aligned():
    halves = [estimate(0), estimate(1, tmin=10)]
    assert md.MVAR(2).fit(halves).n_samples_ == 2 * 998
    sliding = md.SlidingMVAR(2, window=2, step=2)
    for model in (md.MVAR(2, subtract_evoked=True), sliding):
        with pytest.raises(ValueError, match="start at 0 to 10 s"):
            model.fit(halves)


def test_surrogates_draw_from_the_generator():
    model, rng = md.MVAR(2).fit(RAW), np.random.default_rng(0)

    def pvalues(rng):
        options = dict(n_surrogates=30, correction=None, rng=rng)
        return model.test_links(RAW, **options).get_data()

    state, first = rng.bit_generator.state, pvalues(rng)
    assert not np.array_equal(pvalues(rng), first)
    rng.bit_generator.state = state
    assert np.array_equal(pvalues(rng), first)
    assert np.array_equal(*(pvalues(np.random.RandomState(0)) for _ in range(2)))


def uneven(seed, count=30):
    rng = np.random.default_rng(seed)
    x = md.simulation.simulate_chain(count, rng=rng)[0].get_data()
    return [each[:, : rng.integers(60, 100)] for each in np.split(x, count, axis=1)]


@pytest.mark.parametrize("subtract", [False, True])
def test_trials_of_unequal_length_against_least_squares(subtract):
    trials = uneven(0, 6)
    model = md.MVAR(2, subtract_evoked=subtract, reject_by_annotation=False)
    model.fit(iter(trials), sfreq=100)
    if subtract:
        size = max(x.shape[1] for x in trials)
        padded = [
            np.pad(x, [(0, 0), (0, size - x.shape[1])], constant_values=np.nan)
            for x in trials
        ]
        trials = [x - np.nanmean(padded, axis=0)[:, : x.shape[1]] for x in trials]
    rows = np.hstack([np.vstack([x[:, 2:], x[:, 1:-1], x[:, :-2]]) for x in trials]).T
    rows -= rows.mean(axis=0)
    assert model.n_samples_ == len(rows)
    assert_close(
        np.hstack(list(model.coef_)), np.linalg.lstsq(rows[:, 4:], rows[:, :4])[0].T
    )


def test_trials_of_unequal_length_in_every_method():
    trials, model = uneven(0), md.MVAR(2)
    model.fit(trials, sfreq=100)
    assert model.test_whiteness(trials)[1] > 0.01
    lower = model.confidence_bands(trials, "pdc", freqs=[10], n_resamples=40, rng=0)[0]
    assert lower.get_data("dense")[0, 1, 0] > 0.1
    residual = model.get_residual(trials).get_data(reject_by_annotation="omit")
    assert residual.shape[1] == model.n_samples_
    bump = 2e-5 * np.exp(-0.5 * ((np.arange(100) - np.c_[[39, 36, 33, 30]]) / 2) ** 2)
    evoked = [x + bump[:, : x.shape[1]] for x in trials]
    with pytest.warns(RuntimeWarning, match="evoked"):
        found = model.test_links(evoked).get_data("dense")
    assert np.argwhere(found < 0.01).tolist() == [[0, 1], [1, 2]]
    with pytest.raises(ValueError, match="one length can be exchanged"):
        md.compare_connectivity(model, trials, trials, "pdc", sfreq=100)
    with pytest.raises(ValueError, match="the same signals"):
        model.fit([trials[0], trials[1][:3]], sfreq=100)


def test_unlike_units_are_named_where_they_matter():
    x = RAW.get_data() * np.c_[[1e-3, 1, 1, 1]]
    model, alike = md.MVAR(2).fit(x, sfreq=100), md.MVAR(2).fit(RAW)
    for method in ("pdc", "dtf", "ffdtf", "ddtf"):
        with pytest.warns(RuntimeWarning, match="as large as '0'.*units.*'gpdc'"):
            model.connectivity(method)
    for method in ("coh", "imcoh", "pcoh", "gpdc", "gc"):
        assert_close(*(m.connectivity(method).get_data() for m in (model, alike)))
    raw = mne.io.RawArray(x, RAW.info)
    for reduced in (md.MVAR(2, n_components=3), md.SOBI(3)):
        with pytest.warns(RuntimeWarning, match="as large as 'a'.*principal"):
            reduced.fit(raw)
    raw.set_channel_types(dict(a="emg"))
    md.MVAR(2, picks="all").fit(raw).connectivity("pdc")
