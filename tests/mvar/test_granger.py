"""Granger causality between groups, over a band, and against reversed time."""

import numpy as np
import pytest
from helpers import assert_close
from statsmodels.tsa.api import VAR

import mne_dynamics as md
from mne_dynamics.simulation import simulate_chain


@pytest.fixture(scope="module")
def data():
    return (np.eye(4) + 0.2) @ simulate_chain(300, rng=0)[0].get_data() * 1e6


@pytest.fixture(scope="module")
def model(data):
    return md.MVAR(2).fit(data, sfreq=100, names=list("abcd"))


def causality(model, **options):
    return model.granger_causality(**options).get_data("dense")


def test_groups_against_two_regressions(model, data):
    groups = dict(front=["b", "a"], back=["c"])
    found = model.granger_causality(groups=groups)
    assert found.names == ["front", "back"]
    full = VAR(data.T).fit(20).sigma_u
    there = np.log(VAR(data[2:].T).fit(20).sigma_u[0, 0] / full[2, 2])
    reduced = VAR(data[[0, 1, 3]].T).fit(20).sigma_u[:2, :2]
    back = np.log(np.linalg.det(reduced) / np.linalg.det(full[:2, :2]))
    assert_close(found.get_data("dense"), [[0, there], [back, 0]], 0.02)


def test_bands(model):
    singles, pairs = {name: [name] for name in "abcd"}, dict(x=["a", "b"], y=["c", "d"])
    spectral = model.connectivity("gc", freqs=np.linspace(8, 12, 801)).get_data("dense")
    for groups in (None, singles):
        found = causality(model, groups=groups, band=(8, 12))
        assert_close(found, spectral.mean(axis=2), 1e-3)
    # Geweke's identity: the mean over all frequencies is the measure in time.
    for groups in (None, pairs):
        whole = causality(model, groups=groups, band=(0, 50))
        assert_close(whole, causality(model, groups=groups))


@pytest.mark.parametrize(
    "options", [{}, dict(band=(5, 15), groups=dict(x=["a"], y=["b", "c"]))]
)
def test_time_reversal_equals_a_fit_of_reversed_data(model, data, options):
    backward = md.MVAR(2).fit(data[:, ::-1], sfreq=100, names=list("abcd"))
    change = causality(model, **options) - causality(backward, **options)
    found = causality(model, time_reversed=True, **options)
    assert_close(found, change - change.T, 0.01)
    assert found[0, 1] > 0.1


def test_time_reversal_ignores_field_spread():
    x = simulate_chain(300, rng=0)[0].get_data(["a", "d"])
    model = md.MVAR(4).fit([[1, 0.6], [0.5, 1]] @ x, sfreq=100)
    assert (
        abs(causality(model, time_reversed=True)).max() < 0.05 * causality(model).max()
    )


def test_bad_arguments(model):
    for options, message in (
        (dict(groups=dict(x=["a", "b"], y=["b"])), "share 'b'"),
        (dict(groups=dict(x=["a"])), "two or more"),
        (dict(groups=dict(x=["a"], y=["e"])), "'e'"),
        (dict(band=(12, 8)), r"band\[1\]"),
        (dict(band=10), "lowest, highest"),
    ):
        with pytest.raises(ValueError, match=message):
            model.granger_causality(**options)
