"""The stream against statsmodels' Kalman filter, and against the smoother."""

import tracemalloc

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from scipy.signal import lfilter
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import mne_dynamics as md
from mne_dynamics.inverse._inputs.head import Head, Rows
from mne_dynamics.inverse._rhythms.operator import WienerFilter
from mne_dynamics.inverse._rhythms.parameters import Rhythms

POLE, Q, SETTLED = 0.8, 4e-16, slice(100, None)


@pytest.fixture(scope="module")
def explicit():
    """Draw five minutes from 12 autoregressive sources under 8 magnetometers."""
    info = mne.pick_info(md.simulation.make_info(sfreq=100), range(2, 306, 39))
    forward = md.simulation.make_forward(info, grade=1)
    kept = [part["vertno"][::7] for part in forward["src"]]
    stc = mne.SourceEstimate(np.ones((12, 1)), kept, 0, 1)
    forward = mne.forward.restrict_forward_to_stc(forward, stc)
    forward = mne.convert_forward_solution(forward, True, True)
    cov, rng = mne.make_ad_hoc_cov(info), np.random.default_rng(0)
    x = lfilter([Q**0.5], [1, -POLE], rng.standard_normal((12, 30000)))
    std = np.sqrt(cov.data)[:, None]
    y = forward["sol"]["data"] @ x + std * rng.standard_normal((8, 30000))
    return forward, cov, mne.io.RawArray(y - y.mean(axis=1, keepdims=True), info), std


def statsmodels(y, A, C, Q):
    """Filter and smooth whitened data."""
    model = KalmanSmoother(len(C), len(A))
    model.bind(np.asfortranarray(y))
    model["design"], model["obs_cov"] = C, np.eye(len(C))
    model["transition"], model["selection"], model["state_cov"] = A, np.eye(len(A)), Q
    model.initialize_stationary()
    return model.smooth()


def test_coupled_stream_is_the_kalman_filter(explicit):
    forward, cov, raw, std = explicit
    raw = raw.copy().crop(0, 3)
    given = dict(alpha=[POLE, 0.05], process_noise=Q, learn_noise=False)
    inverse = md.KalmanEMInverse(forward, cov, length_scales=[0.03], **given).fit(raw)
    model = inverse.transition_.toarray(), 1e-9 * forward["sol"]["data"] / std
    y = raw.get_data()
    expected = statsmodels(y / std, *model, 1e18 * Q * np.eye(12))
    found = 1e9 * inverse.make_stream().push(y)
    assert_close(found[:, SETTLED], expected.filtered_state[:, SETTLED], 1e-5)
    # With a lag, the last estimate is that of a smoother on all data so far.
    found = 1e9 * inverse.make_stream(lag=0.03).push(y)
    assert_close(found[:, -1], expected.smoothed_state[:, -4], 1e-5)


@pytest.mark.parametrize("lag", [0, 2, 40])
def test_causal_wiener_filter_is_the_kalman_filter(lag):
    """Two processes at each of 5 sources, with their true spectra in fine bins."""
    rng, poles = np.random.default_rng(0), np.array([0.8, -0.5])
    C, q = rng.standard_normal((3, 5)), rng.uniform(0.2, 2, (2, 5))
    edges = np.linspace(0, 0.5, 401)
    delays = np.exp(-1j * np.pi * (edges[1:] + edges[:-1]))
    spectra = abs(1 - poles[:, None] * delays) ** -2
    precisions = np.linalg.inv(C * (spectra.T @ q)[:, None] @ C.T + np.eye(3))
    ones = np.ones((5, 1, 1))
    head = Head(gain=C, frames=ones, depth=ones[:, 0, 0], points=C.T, spacing=1)
    rhythms = Rhythms(edges=edges, spectra=spectra, q=q, precisions=precisions)
    y = rng.standard_normal((3, 300))
    found = WienerFilter(head, rhythms, 100).causal(Rows(head), lag).push(y.T)
    A = np.diag(np.repeat(poles, 5))
    states = statsmodels(y, A, np.hstack([C, C]), np.diag(q.ravel())).smoothed_state
    assert_close(found[:, -1], (states[:5] + states[5:])[:, -1 - lag], 1e-3)


def test_default_stream_is_near_the_filter_of_the_true_model(explicit):
    forward, cov, raw, std = explicit
    inverse = md.KalmanEMInverse(forward, cov, depth=None).fit(raw)
    assert inverse.dynamics_ == "rhythms"
    y, C = raw.get_data(tmax=20), 1e-9 * forward["sol"]["data"] / std
    expected = statsmodels(y / std, POLE * np.eye(12), C, 1e18 * Q * np.eye(12))
    found = 1e9 * inverse.make_stream().push(y)
    assert relative_error(found, expected.filtered_state) < 0.25
    assert relative_error(C @ found, C @ expected.filtered_state) < 0.1


@pytest.fixture(scope="module", params=["rhythms", "response", "coupled", "decimated"])
def fitted(request, forward, info, simulation):
    raw, coupled = simulation.raw.copy().pick("eeg"), dict(dynamics="coupled", tol=0.01)
    raw.filter(1, 15 if request.param == "decimated" else None)
    options = dict(coupled=coupled, decimated=coupled).get(request.param, {})
    inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(raw.info), **options)
    return inverse.fit(
        raw, simulation.events if request.param == "response" else None
    ), raw


@pytest.fixture(scope="module")
def label(forward):
    return mne.Label(forward["src"][1]["vertno"][:5], hemi="rh")


def test_a_long_lag_gives_the_smoother(fitted, label):
    inverse, raw = fitted
    stream = inverse.make_stream(label, lag=1, pick_ori="vector")
    found = stream.push(raw.get_data(inverse.ch_names_))[..., 300:]
    expected = inverse.apply(raw, label=label, pick_ori="vector").data[..., 200:-100]
    assert relative_error(found, expected) < 0.05


@pytest.mark.parametrize("lag", [0, 0.05])
def test_chunks_and_later_samples_do_not_matter(fitted, label, lag):
    inverse, raw = fitted
    y, stream = (
        raw.get_data(inverse.ch_names_, 0, 300),
        inverse.make_stream(label, lag=lag),
    )
    whole = stream.push(y)
    stream.reset()
    parts = [stream.push(x) for x in np.split(y[:, :200], [1, 1, 3, 90], axis=1)]
    for bad, message in ((y.T, "shape"), (y[:, 0], "shape"), (y * np.nan, "NaN")):
        with pytest.raises(ValueError, match=message):
            stream.push(bad)
    assert_close(np.hstack([*parts, stream.push(y[:, 200:])]), whole, 1e-10)
    assert_close(inverse.make_stream(lag=lag).push(y)[162:167], whole, 5e-3)


def test_memory_is_constant(fitted, label):
    inverse, raw = fitted
    stream, y, held = inverse.make_stream(label), raw.get_data(stop=4), []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(200):
            stream.push(y)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < held[0] + 10_000
    with pytest.raises(ValueError, match="lag must"):
        inverse.make_stream(lag=-1)
