"""Fitting each member of the family."""

from dataclasses import replace

import numpy as np

from .._ar.temporal import Temporal, TemporalFilter, full_matrix
from .._noise.model import NoiseModel, from_unmixing
from ._autoregression import fit_pooled
from ._basis import orthogonal_basis
from ._components import Components
from ._trials import MULTI_PAIR, Candidate, NoiseTrials, spatial_covariance

_MAX_ROUNDS = 100
# The change of the spatial factor at which a Kronecker pair has converged, in units
# of what chance alone moves each entry. A comparison of models needs less.
FINE, ROUGH = 0.01, 1.0


def _kronecker(noise: NoiseTrials, candidate: Candidate, tol: float) -> NoiseModel:
    """Alternate between the best spatial and the best temporal factor."""
    (n, n_trials, n_times), centered = noise.x.shape, noise.centered
    unmixing = orthogonal_basis(noise.covariance)
    for _ in range(_MAX_ROUNDS):
        x = noise.unmixed(unmixing)
        if candidate.temporal == "full":
            flat = x.reshape(-1, n_times)
            matrix = full_matrix(flat.T @ flat, centered)
            matrix += candidate.shrinkage * (np.eye(n_times) - matrix)
            temporal = Temporal(np.empty(0), matrix)
        else:
            temporal = fit_pooled(x, centered)
        white = TemporalFilter(temporal.root(n_times), centered).whiten(noise.x)
        covariance = spatial_covariance(white, centered)
        change = unmixing @ covariance @ unmixing.T - np.eye(n)
        unmixing = orthogonal_basis(covariance)
        if np.sqrt(np.mean(change**2) * n_trials * n_times) < tol:
            break
    if candidate.temporal == "full":
        temporal = replace(fit_pooled(x, centered), matrix=temporal.matrix)
    return from_unmixing(unmixing, np.zeros(n, int), [temporal])


def fit_candidate(
    noise: NoiseTrials, candidate: Candidate, tol: float = FINE
) -> NoiseModel:
    """Fit one member of the family."""
    if candidate.model in MULTI_PAIR:
        return Components(noise, [candidate]).model(candidate)
    if candidate.model == "kronecker":
        return _kronecker(noise, candidate, tol)
    covariance = noise.covariance
    if candidate.model == "diagonal":
        variances = np.sum(noise.axes @ covariance * noise.axes, axis=1)
        covariance = noise.axes.T * variances @ noise.axes
    groups = np.zeros(len(covariance), int)
    return from_unmixing(orthogonal_basis(covariance), groups, [Temporal(np.empty(0))])
