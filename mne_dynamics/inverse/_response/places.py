"""Which candidate made a field: the posterior over places.

A component's field f has been measured with Gaussian noise. Its prior is a mixture,

    f = √(1 - ρ) F_i'μ + √ρ (the field of diffuse currents)

over the candidates i and some diffuse shares ρ, with two more members: a field that is
all diffuse, and one that is independent at the sensors, as no current's is. Each member
is Gaussian, so its evidence has a closed form. On axes where the noise is white and the
diffuse field has the variances d, with K = 1 / (1 + ρ d) and the measurement z,

    Q = I + (1 - ρ) F K F'        u = √(1 - ρ) F K z        μ ~ N(Q⁻¹u, Q⁻¹)
    2 log evidence = u'Q⁻¹u - log det Q + Σ (1 - K) z² + Σ log K
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ..._utils.linalg import one_thread
from .candidates import Candidates
from .sensors import Sensors

SHARES = np.array([0.01, 0.03, 0.1, 0.3])  # ρ
_N_SHORTLIST = 100  # candidates that a search weighs between its scans of all
_NEGLIGIBLE = 1e-4  # the probability of a member that a field's moments leave out
_UPPER = np.triu_indices(3)
_SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


def _log_sum(logs: np.ndarray) -> float:
    """Do what SciPy's logsumexp does, without its overhead on small arrays."""
    return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """A field, with the covariance of its error."""

    field: np.ndarray  # (m,)
    noise: np.ndarray  # (m, m)


class Axes:
    """A measurement where its noise is white, and a prior covariance is diagonal."""

    def __init__(self, measured: Measurement, covariance: np.ndarray) -> None:
        with one_thread():
            values, self.basis = eigh(covariance, measured.noise, check_finite=False)
        self.values, self.z = values.clip(0), measured.field @ self.basis
        self.back = self.basis.T @ measured.noise  # the inverse of the basis

    def keep(self, shares: np.ndarray) -> np.ndarray:
        """Get K for each share of the prior covariance, shape (n_shares, m)."""
        return 1 / (1 + shares[:, None] * self.values)

    def evidence(self, keep: np.ndarray) -> np.ndarray:
        """Get the log evidence without a candidate, over that of no field."""
        return ((1 - keep) @ self.z**2 + np.log(keep).sum(axis=1)) / 2


def _solve(
    seen: np.ndarray, axes: Axes, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the log evidence, and the mean and the covariance of √(1 - ρ) μ.

    ``seen`` is F on the axes, as (3, m, n). The results end in (n_shares, n).
    """
    keep = axes.keep(shares)
    weights = (keep * (1 - shares)[:, None]).astype(seen.dtype)
    q = np.array([weights @ (seen[i] * seen[j]) for i, j in zip(*_UPPER, strict=True)])
    u = ((weights * axes.z.astype(seen.dtype)) @ seen).astype(float)
    # The ridge keeps Q positive where its rounding error exceeds 1.
    ridge = 1 + 10 * np.finfo(seen.dtype).eps * (q[0] + q[3] + q[5]).astype(float)
    a, b, c, d, e, f = q[0] + ridge, q[1], q[2], q[3] + ridge, q[4], q[5] + ridge
    b, c, e = b.astype(float), c.astype(float), e.astype(float)
    cofactors = [d * f - e * e, c * e - b * f, b * e - c * d]
    cofactors += [a * f - c * c, b * c - a * e, a * d - b * b]
    det = np.maximum(a * cofactors[0] + b * cofactors[1] + c * cofactors[2], ridge**3)
    covariance = (np.array(cofactors) / det)[_SYMMETRIC]
    mean = np.einsum("ijrn,jrn->irn", covariance, u)
    gain = np.sum(mean * u, axis=0) / (1 - shares)[:, None]
    evidence = (gain - np.log(det)) / 2 + axes.evidence(keep)[:, None]
    return evidence, mean, covariance * (1 - shares)[:, None]


def shortlist(candidates: Candidates, axes: Axes, shares: np.ndarray) -> np.ndarray:
    """Find the coarse candidates with the most evidence."""
    seen = axes.basis.T.astype(np.float32) @ candidates.coarse_fields
    evidence = _solve(seen, axes, shares)[0].max(axis=0)
    return candidates.coarse[np.argsort(-evidence, kind="stable")[:_N_SHORTLIST]]


class Places:
    """The posterior of a field, among some candidates.

    With ``focal``, a field that currents could make must be a candidate's alone. The
    likelihood counts for 1 / ``temperature``.
    """

    def __init__(
        self,
        candidates: Candidates,
        sensors: Sensors,
        measured: Measurement,
        chosen: np.ndarray | slice | None,
        *,
        focal: bool = False,
        temperature: float = 1.0,
    ) -> None:
        self.measured, self.shares = measured, np.zeros(1) if focal else SHARES
        self.axes = axes = Axes(measured, sensors.diffuse_covariance)
        if chosen is None:
            chosen = shortlist(candidates, axes, self.shares)
        self.chosen, fields = chosen, candidates.fields[chosen]
        self.seen = axes.basis.T @ fields.transpose(1, 2, 0)
        evidence, self.mean, self.covariance = _solve(self.seen, axes, self.shares)

        # The sensors' own noise is white on the channels' principal axes, too.
        own = measured.noise + sensors.own_covariance
        self.own_gain = np.linalg.solve(own, sensors.own_covariance).T
        self.whole = axes.keep(np.ones(1))
        log_dets = np.linalg.slogdet([measured.noise, own])[1]
        pull = axes.basis @ axes.z
        foreign = (pull @ self.own_gain @ measured.field - np.diff(log_dets)[0]) / 2
        others = np.array([axes.evidence(self.whole)[0], foreign])
        if focal:
            others = np.array([-np.inf, foreign if foreign > others[0] else -np.inf])
        prior = candidates.log_prior[chosen]
        if not isinstance(chosen, slice):  # Coarse candidates stand for all.
            prior = prior - _log_sum(candidates.log_prior[candidates.coarse])
        scores = np.append(evidence / temperature + prior, others / temperature)
        total = _log_sum(scores)
        weights = np.exp(scores - total)
        self.weights = weights[:-2].reshape(evidence.shape)  # of shares and candidates
        self.diffuse, self.foreign = weights[-2:]
        self.log_evidence = total - np.log(len(SHARES) + len(others))

    def _left(self) -> np.ndarray:
        """Sum K (z - √(1 - ρ) F'μ) over the candidates, shape (n_shares, m)."""
        explained = np.sum((self.mean * self.weights) @ self.seen.mT, axis=0)
        mass = self.weights.sum(axis=1, keepdims=True)
        return self.axes.keep(self.shares) * (mass * self.axes.z - explained)

    def field_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Get the mean and the covariance of the field."""
        z, (r, n) = self.axes.z, np.nonzero(self.weights > _NEGLIGIBLE)
        keep, weights = self.axes.keep(self.shares)[r], self.weights[r, n]
        kept = self.seen[..., n].transpose(2, 0, 1) * keep[:, None]
        own = self.own_gain @ self.measured.field @ self.axes.basis
        means = np.vecmat(self.mean[:, r, n].T, kept) + (1 - keep) * z
        means = np.vstack([means, (1 - self.whole) * z, own])
        every = np.append(weights, [self.diffuse, self.foreign])
        total = every.sum()
        mean = every @ means / total
        spread = (means - mean).T * every @ (means - mean)
        moved = self.covariance[..., r, n].transpose(2, 0, 1) @ kept
        moved *= weights[:, None, None]
        spread += kept.reshape(-1, len(z)).T @ moved.reshape(-1, len(z))
        spread += np.diag(weights @ (1 - keep) + self.diffuse * (1 - self.whole[0]))
        back = self.axes.back
        own_spread = self.foreign * self.own_gain @ self.measured.noise
        return mean @ back, (back.T @ spread @ back + own_spread) / total

    def probabilities(self) -> np.ndarray:
        """Get the probability of each candidate."""
        return self.weights.sum(axis=0)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Get each one's probability times its mean and its second moment of μ."""
        weighted = self.mean * self.weights
        seconds = np.einsum("irn,jrn->nij", weighted, self.mean)
        seconds += np.einsum("ijrn,rn->nij", self.covariance, self.weights)
        return weighted.sum(axis=1).T, seconds

    def diffuse_pull(self) -> np.ndarray:
        """Get the p for which the mean diffuse currents are d C'p."""
        whole = self.diffuse * self.whole[0] * self.axes.z
        return self.axes.basis @ (self.shares @ self._left() + whole)
