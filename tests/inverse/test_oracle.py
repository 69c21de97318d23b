"""The scalable smoother and EM against the textbook and known parameters."""

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error

import mne_dynamics as md
from mne_dynamics.inverse._coupled import background
from mne_dynamics.inverse._coupled.smoother import Smoother
from mne_dynamics.inverse._results import estimate

ALPHA = np.array([0.7, 0.08, -0.03])


def textbook(y, A, C, Q, R, drive, initial):
    """Run the Kalman filter and the Rauch-Tung-Striebel smoother."""
    x, P, steps, log_likelihood = drive[0], initial, [], 0
    for t in range(len(y)):
        if t:
            x, P = A @ x + drive[t], A @ P @ A.T + Q
        F, e = C @ P @ C.T + R, y[t] - C @ x
        K = np.linalg.solve(F, C @ P).T
        log_likelihood -= np.linalg.slogdet(2 * np.pi * F)[1] / 2
        log_likelihood -= e @ np.linalg.solve(F, e) / 2
        steps.append((x, P, x + K @ e, P - K @ F @ K.T))
        x, P = steps[-1][2:]
    means, covariances = [x], [P]
    for t in range(len(y) - 2, -1, -1):
        (ahead, ahead_P), (x, P) = steps[t + 1][:2], steps[t][2:]
        J = np.linalg.solve(ahead_P, A @ P).T
        means.insert(0, x + J @ (means[0] - ahead))
        covariances.insert(0, P + J @ (covariances[0] - ahead_P) @ J.T)
    return np.array(means), np.array(covariances), log_likelihood


@pytest.fixture(scope="module")
def patch():
    """Make 24 neighbouring sources under 39 sensors with white noise."""
    info = md.simulation.make_info(sfreq=100)
    info = mne.pick_info(info, range(0, 306, 8))
    forward = md.simulation.make_forward(info, grade=2)
    points = forward["src"][0]["rr"]
    near = np.sort(np.linalg.norm(points - [-0.05, 0, 0.09], axis=1).argsort()[:24])
    stc = mne.SourceEstimate(np.ones((24, 1)), [near, near[:0]], 0, 1)
    forward = mne.forward.restrict_forward_to_stc(forward, stc)
    return info, forward, mne.make_ad_hoc_cov(info)


def fixed(forward):
    return mne.convert_forward_solution(forward, surf_ori=True, force_fixed=True)


@pytest.mark.parametrize("n_times", [9, 150])
@pytest.mark.parametrize("free", [False, True])
def test_agrees_with_textbook(patch, n_times, free, monkeypatch):
    # Small blocks, so that their seams are compared too.
    monkeypatch.setattr(background, "WORK_SIZE", 1)
    monkeypatch.setattr(estimate, "WORK_SIZE", 1)
    info, forward, cov = patch
    forward = forward if free else fixed(forward)
    rng, std, nave = np.random.default_rng(0), np.sqrt(cov.data)[:, None], 4
    C, n_ori = forward["sol"]["data"] / std, 3 if free else 1
    y = rng.standard_normal((len(C), n_times))
    evoked = mne.EvokedArray(y * std, info, tmin=-0.03, nave=nave)
    q = 1e-17 * rng.uniform(0.5, 2, 24)
    B = 1e-9 * rng.standard_normal((1, C.shape[1], 4))
    first = 1e-9 * rng.standard_normal(C.shape[1])
    inverse = md.KalmanEMInverse(
        forward,
        cov,
        loose=int(free),
        tmax=0.03,
        alpha=ALPHA,
        process_noise=q,
        input_effect=B,
        initial_state=first,
        learn_noise=False,
        reduction_tol=0,
    ).fit(evoked)

    A = np.kron(inverse.transition_.toarray(), np.eye(n_ori))
    Q = np.diag(np.repeat(q, n_ori))
    drive = np.zeros((n_times, len(A)))
    drive[0], drive[4:8] = first, B[0].T
    root = np.sqrt(nave)
    means, covariances, log_likelihood = textbook(
        root * y.T, A, C, Q, np.eye(len(C)), root * drive, inverse.initial_scale_ * Q
    )
    assert inverse.log_likelihood_ == pytest.approx(log_likelihood, rel=1e-7)
    np.testing.assert_array_equal(inverse.input_effect_, B)
    pick_ori = "vector" if free else None
    for output, expected in dict(
        current=means.T / root, std=np.sqrt(np.einsum("tii->it", covariances) / nave)
    ).items():
        for stc in (
            inverse.apply(evoked, pick_ori=pick_ori, output=output),
            inverse.get_response(pick_ori=pick_ori, output=output),
        ):
            assert_close(stc.data.reshape(expected.shape), expected)


@pytest.mark.parametrize("n_times", [2, 7, 300])
def test_expected_moments_give_the_gradient(n_times):
    rng = np.random.default_rng(1)
    A, C = 0.25 * rng.standard_normal((5, 5)), rng.standard_normal((3, 5))
    Q, R, initial = np.diag(rng.uniform(1, 2, 5)), rng.uniform(1, 2, 3), 3 * np.eye(5)
    y = rng.standard_normal((n_times, 1, 3))
    model = dict(A=A, C=C, Q=Q, R=R, initial=initial)
    smoother = Smoother(**model)
    found, expected = smoother.smooth(y), smoother.expected(n_times)
    r, z = found.r[:, 0], smoother.states(found)[:, 0]
    gradients = dict(
        A=r[1:].T @ z[:-1] - expected.rz,
        Q=(r[1:].T @ r[1:] - expected.rr) / 2,
        R=(np.sum(found.u[:, 0] ** 2, axis=0) - expected.uu) / 2,
        initial=(np.outer(r[0], r[0]) - expected.rr_initial) / 2,
    )
    for name, gradient in gradients.items():
        step = 1e-5 * rng.standard_normal(gradient.shape)
        step = step if name == "A" else step + step.T
        ends = []
        for sign in (1, -1):
            moved = model | {name: model[name] + sign * step}
            moved["R"] = np.diag(moved["R"])
            ends.append(textbook(y[:, 0], drive=np.zeros((n_times, 5)), **moved)[2])
        assert np.vdot(gradient, step) == pytest.approx(-np.diff(ends)[0] / 2, rel=1e-4)


def simulate(patch, n_times, q, rng):
    info, forward, cov = patch
    forward = fixed(forward)
    noise = np.sqrt(cov.data)[:, None] * rng.standard_normal((len(cov.data), n_times))
    blank = mne.io.RawArray(noise[:, :20], info)
    held = md.KalmanEMInverse(forward, cov, alpha=ALPHA, tol=1).fit(blank)
    A, x = held.transition_.toarray(), np.sqrt(q) * rng.standard_normal((n_times, 24))
    for t in range(1, n_times):
        x[t] += A @ x[t - 1]
    return mne.io.RawArray(forward["sol"]["data"] @ x.T + noise, info), forward


def test_recovers_alpha_and_q(patch):
    rng = np.random.default_rng(2)
    q = 1e-14 * rng.uniform(0.3, 3, 24)
    raw, forward = simulate(patch, 20000, q, rng)
    inverse = md.KalmanEMInverse(forward, patch[2], tol=1e-7).fit(raw)
    np.testing.assert_allclose(inverse.alpha_, ALPHA, atol=0.01)
    assert np.median(abs(inverse.process_noise_ / q - 1)) < 0.05
    assert np.corrcoef(inverse.process_noise_, q)[0, 1] > 0.95
    np.testing.assert_allclose(inverse.noise_scale_[-1], 1, atol=0.03)
    true = dict(alpha=ALPHA, process_noise=q, learn_noise=False)
    held = md.KalmanEMInverse(forward, patch[2], **true).fit(raw)
    # The maximum lies above the truth, by about half the number of parameters.
    assert 0 < inverse.log_likelihood_ - held.log_likelihood_ < 50


def test_reduction_error_follows_its_tolerance(forward, evoked, noise_cov):
    options = dict(loose=0, alpha=ALPHA, process_noise=1e-17, learn_noise=False)
    options |= dict(input_effect=None, tol=1e-6)
    means, stds = [], []
    for tol in (0, 0.01, 0.001):
        inverse = md.KalmanEMInverse(forward, noise_cov, reduction_tol=tol, **options)
        means.append(inverse.fit(evoked).get_response().data)
        stds.append(inverse.get_response(output="std").data)
    errors = [relative_error(mean, means[0]) for mean in means[1:]]
    assert 0 < errors[1] < errors[0] < 0.02
    assert relative_error(stds[1], stds[0]) < 0.05
