"""Source estimates as trials, and generators of every kind."""

import mne
import numpy as np
import pytest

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
