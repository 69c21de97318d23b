"""The posterior over locations and the search, against their plain formulas."""

import mne
import numpy as np
import pytest
from helpers import assert_close
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import mne_dynamics as md
from mne_dynamics.inverse._fitting import open_problem
from mne_dynamics.inverse._inputs.forward import normals
from mne_dynamics.inverse._response import locations
from mne_dynamics.inverse._results.sources import credible
from mne_dynamics.inverse._rhythms.em import SourceGrams


@pytest.fixture(scope="module")
def problem(forward, noise_cov, simulation):
    settings = md.KalmanEMInverse(forward, noise_cov).get_params()
    return open_problem(settings, simulation.epochs)


def test_posterior_is_that_of_a_gaussian_mixture(problem):
    learner, rng = problem.learner(), np.random.default_rng(0)
    candidates, sensors = learner.candidates, learner.sensors
    root = 0.02 * rng.standard_normal((sensors.m, 2 * sensors.m))
    y = candidates.lead_fields[7, 0] + root @ rng.standard_normal(len(root.T))
    error, noise = candidates.local_error(7), root @ root.T
    measured = locations.Measurement(topography=y, noise=noise, error=error)
    found = locations.LocationPosterior(candidates, sensors, measured, slice(None))
    diffuse = sensors.diffuse_covariance
    priors = [
        (1 - share) * F.T @ F + share * diffuse
        for share in locations.SHARES
        for F in candidates.lead_fields
    ] + [diffuse, sensors.own_covariance]
    priors = np.array(priors) + error
    totals = priors + noise
    scores = np.linalg.solve(totals, y[:, None])[..., 0]
    logs = -(scores @ y + np.linalg.slogdet(2 * np.pi * totals)[1]) / 2
    prior = 1 / candidates.scales
    logs[:-2] += np.tile(np.log(prior / prior.sum()), len(locations.SHARES))
    weights = np.exp(logs - logsumexp(logs))
    assert_close([*found.weights.flat, found.diffuse, found.foreign], weights)
    none = multivariate_normal(cov=noise).logpdf(y)
    assert found.log_evidence() == pytest.approx(logsumexp(logs) - none - np.log(6))
    means, gains = np.matvec(priors, scores), np.linalg.solve(totals, priors)
    mean = weights @ means
    spread = noise @ np.tensordot(weights, gains, 1)
    spread += (means - mean).T * weights @ (means - mean)
    # Members below the precision of float32 are left out of the moments.
    assert_close(found.topography()[0], mean, 1e-4)
    assert_close(found.topography()[1], spread, 1e-4)


def test_currents_of_candidates_make_their_topographies(problem):
    learner = problem.learner()
    candidates, gain = learner.candidates, problem.head.gain[: learner.sensors.m]
    moments = np.random.default_rng(0).standard_normal((len(candidates.lead_fields), 3))
    expected = np.einsum("no,nom->m", moments, candidates.lead_fields)
    assert_close(gain @ candidates.states(moments).ravel(), expected)


def test_sweeps_raise_the_objective(problem):
    averages = problem.recording.averages(problem.n_cosines)
    search = problem.learner()._find(averages, 2.5).search
    for component in search.components:
        component.weights[:] = component.weights.mean()
    values = [search.objective(search.time_courses())]
    for _ in range(6):
        search._sweep(False)
        values.append(search.objective(search.time_courses()))
    assert np.all(np.diff(values) > -0.01) and values[-1] > values[0] + 10


def test_credible_regions_are_the_smallest():
    p = np.array([[0.5, 0.05, 0.3, 0.15], [0, 0, 1, 0]])
    assert credible(p, 0.9).tolist() == [[1, 0, 1, 1], [0, 0, 1, 0]]
    assert credible(p, 0.5)[0].tolist() == [1, 0, 0, 0]


def test_grams():
    rng = np.random.default_rng(0)
    fields, variances = rng.standard_normal((9, 3, 5)), rng.random((2, 9))
    grams, expected = (
        SourceGrams(fields),
        np.tensordot(variances, fields.mT @ fields, 1),
    )
    assert_close(grams.covariances(variances), expected)
    traces = np.einsum("som,kmn,son->ks", fields, expected, fields)
    assert_close(grams.traces(expected), traces)


def test_normals_are_those_of_mne(data_dir, info):
    src = mne.setup_source_space(
        "fsaverage5", "ico2", "white", data_dir / "subjects", "patch"
    )
    sphere = mne.make_sphere_model((0, 0, 0), None)
    forward = mne.make_forward_solution(info, None, src, sphere, eeg=False)
    assert_close(
        normals(forward), mne.convert_forward_solution(forward, True)["source_nn"][2::3]
    )
