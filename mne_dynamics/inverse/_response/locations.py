"""Which candidate made a topography: the posterior over locations.

A component's topography f has been measured with Gaussian noise. Its prior is

    f = √(1 - ρ) F_i'μ + √ρ (the topography of diffuse currents) + e,    e ~ N(0, E)

where e is the head model's error. It is a mixture over the candidates i and some
diffuse shares ρ, with two more members: a topography that is all diffuse, and one that
is independent at the sensors, as no current's is. Each member is Gaussian, so its
evidence has a closed form. On axes where the noise plus e is white and the diffuse
topography has the variances d, with K = 1 / (1 + ρ d) and the measurement z,

    Q = I + (1 - ρ) F K F'        u = √(1 - ρ) F K z        μ ~ N(Q⁻¹u, Q⁻¹)
    2 log evidence = u'Q⁻¹u - log det Q + Σ (1 - K) z² + Σ log K
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import eigh
from scipy.special import logsumexp

from ..._utils.linalg import one_thread
from .candidates import Candidates, Sensors

SHARES = np.array([0.01, 0.03, 0.1, 0.3])  # ρ
_N_SHORTLIST = 100  # candidates that a search weighs between its scans of all


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """A topography, with the covariances of its noise and of the head model's error."""

    topography: np.ndarray  # (m,)
    noise: np.ndarray  # (m, m)
    error: np.ndarray  # (m, m), E


class Axes:
    """A measurement where its errors are white, and a prior covariance is diagonal."""

    def __init__(self, measured: Measurement, covariance: np.ndarray) -> None:
        self.noise = measured.noise + measured.error
        with one_thread():
            values, self.basis = eigh(covariance, self.noise, check_finite=False)
        self.values, self.z = values.clip(0), measured.topography @ self.basis

    def precisions(self, shares: np.ndarray) -> np.ndarray:
        """Get K for each share of the prior covariance, shape (n_shares, m)."""
        return 1 / (1 + shares[:, None] * self.values)

    def evidence(self, precisions: np.ndarray) -> np.ndarray:
        """Get the log evidence without a candidate, over that of the errors alone."""
        return ((1 - precisions) @ self.z**2 + np.log(precisions).sum(axis=1)) / 2


def _solve(
    seen: np.ndarray, axes: Axes, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the log evidence, and the mean and the covariance of √(1 - ρ) μ.

    ``seen`` is F on the axes, as (3, m, n). The results end in (n_shares, n).
    """
    precisions = axes.precisions(shares)
    weights = (precisions * (1 - shares)[:, None]).astype(seen.dtype)
    q = np.empty((3, 3, len(shares), seen.shape[2]))
    for i, j in combinations_with_replacement(range(3), 2):
        q[i, j] = q[j, i] = weights @ (seen[i] * seen[j])
    u = ((weights * axes.z.astype(seen.dtype)) @ seen).astype(float)
    # The ridge keeps Q positive where its rounding error exceeds 1.
    ridge = 1 + 10 * np.finfo(seen.dtype).eps * np.trace(q)
    q[range(3), range(3)] += ridge
    # For thousands of 3 × 3 matrices, cofactors are faster than numpy.linalg.
    cofactors = np.cross(q[[1, 2, 0]], q[[2, 0, 1]], axis=1)
    det = np.maximum(np.sum(q[0] * cofactors[0], axis=0), ridge**3)
    mean = np.einsum("ijrn,jrn->irn", cofactors, u) / det
    gain = np.sum(mean * u, axis=0) / (1 - shares)[:, None]
    evidence = (gain - np.log(det)) / 2 + axes.evidence(precisions)[:, None]
    return evidence, mean, cofactors / det * (1 - shares)[:, None]


def shortlist(candidates: Candidates, axes: Axes, shares: np.ndarray) -> np.ndarray:
    """Find the coarse candidates with the most evidence, the best first."""
    seen = axes.basis.T.astype(np.float32) @ candidates.coarse_lead_fields
    evidence = _solve(seen, axes, shares)[0].max(axis=0)
    return candidates.coarse[np.argsort(-evidence, kind="stable")[:_N_SHORTLIST]]


def _log_density(x: np.ndarray, covariance: np.ndarray) -> float:
    """Give a Gaussian's, up to a constant, without SciPy's slow eigendecomposition."""
    return -(x @ np.linalg.solve(covariance, x) + np.linalg.slogdet(covariance)[1]) / 2


class LocationPosterior:
    """The posterior of a topography, among the ``chosen`` candidates.

    Where ``shares`` is zero, a topography that currents could make must be a
    candidate's alone. The likelihood counts for 1 / ``temperature``.
    """

    def __init__(
        self,
        candidates: Candidates,
        sensors: Sensors,
        measured: Measurement,
        chosen: np.ndarray | slice,
        shares: np.ndarray = SHARES,
        temperature: float = 1.0,
    ) -> None:
        self.measured, self.chosen, self.shares = measured, chosen, shares
        self.axes = axes = Axes(measured, sensors.diffuse_covariance)
        self.seen = axes.basis.T @ candidates.lead_fields[chosen].transpose(1, 2, 0)
        evidence, self.mean, self.covariance = _solve(self.seen, axes, shares)

        own, y = axes.noise + sensors.own_covariance, measured.topography
        self.own_gain = np.linalg.solve(own, sensors.own_covariance).T
        self.whole = axes.precisions(np.ones(1))
        self.log_null = _log_density(y, axes.noise)
        diffuse = axes.evidence(self.whole)[0]
        foreign = _log_density(y, own) - self.log_null
        others = np.array([diffuse, foreign])
        if not shares.any():
            others = np.array([-np.inf, foreign if foreign > diffuse else -np.inf])
        focal = evidence / temperature + candidates.log_prior(chosen)
        logs = np.append(focal, others / temperature)
        weights = np.exp(logs - (total := logsumexp(logs)))
        self.weights = weights[:-2].reshape(evidence.shape)  # of shares and candidates
        self.diffuse, self.foreign = weights[-2:]
        self.log_odds = total - np.log(len(SHARES) + len(others))  # over errors alone

    def log_evidence(self) -> float:
        """Get the log evidence, over that of noise alone."""
        y, noise = self.measured.topography, self.measured.noise
        return self.log_odds + self.log_null - _log_density(y, noise)

    def topography(self) -> tuple[np.ndarray, np.ndarray]:
        """Get the mean and the covariance of f."""
        z, basis = self.axes.z, self.axes.basis
        r, n = np.nonzero(self.weights > np.finfo(np.float32).eps)
        precisions, weights = self.axes.precisions(self.shares)[r], self.weights[r, n]
        kept = self.seen[..., n].transpose(2, 0, 1) * precisions[:, None]
        own = self.own_gain @ self.measured.topography @ basis
        means = np.vecmat(self.mean[:, r, n].T, kept) + (1 - precisions) * z
        means = np.vstack([means, (1 - self.whole) * z, own])
        every = np.append(weights, [self.diffuse, self.foreign])
        mean = np.average(means, axis=0, weights=every)
        spread = (means - mean).T * every @ (means - mean)
        moved = self.covariance[..., r, n].transpose(2, 0, 1) @ kept
        moved *= weights[:, None, None]
        spread += kept.reshape(-1, len(z)).T @ moved.reshape(-1, len(z))
        spread += np.diag(every[:-1] @ (1 - np.vstack([precisions, self.whole])))
        spread += self.foreign * basis.T @ self.own_gain @ self.axes.noise @ basis
        # The error e takes its share of what the members leave.
        back = self.measured.noise @ basis
        shared = back @ basis.T @ self.measured.error
        left = back @ (z - mean)
        return self.measured.topography - left, back @ spread @ back.T + shared

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Get each one's probability times its mean and its second moment of μ."""
        weighted = self.mean * self.weights
        seconds = np.einsum("irn,jrn->nij", weighted, self.mean)
        seconds += np.einsum("ijrn,rn->nij", self.covariance, self.weights)
        return weighted.sum(axis=1).T, seconds
