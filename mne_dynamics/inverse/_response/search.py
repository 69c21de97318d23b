"""Finding the components of a response, by variational Bayes.

The coefficients of some series, over the root of their noise level, are

    y[a] = Σ_l b[a, l] f[l] + noise,    noise ~ N(0, N[s]),    b[a, l] ~ N(0, h[a, l])

for the atom a in the band s. The topographies f have the prior of ``locations``, and
each h is a positive sum of basis functions. The posterior is taken as q(b) Π q(f[l]).
With the scores u = E[f] N⁻¹y, the overlaps O = E[f N⁻¹f'] and S = (O + 1 / h)⁻¹, the
steps raise a bound on the log evidence, less a penalty for each component:

    ½ Σ_a w (u'S u - log det(I + h O) - y'N⁻¹y - log det N) - Σ_l (KL q(f[l]) + penalty)
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.limits import MAX_ROUNDS
from ..._utils.linalg import invert
from .candidates import Candidates, Sensors
from .frame import Frame, gaussian_peaks
from .locations import SHARES, Axes, LocationPosterior, Measurement, shortlist
from .noise import POWER, SEED, Noise

# The log evidence that a component must gain, for each unit of sparsity above 1. It
# stands for the choice of a latency and a shape, which the bound leaves out.
PENALTY, DEFAULT_SPARSITY = 3.0, 2.5
MAX_COMPONENTS = 16  # beyond which the diffuse remainder does as well
# The search has converged when a sweep gains less log evidence than this, or less than
# this share of what the components explain.
_TOL, _RELATIVE_TOL = 0.5, 2e-3
_N_STEPS = 3  # of h in one sweep, and of an addition or a removal before it is judged
_PEAK_WIDTH = 0.6  # the briefest peak, in independent samples
_STRIDE = 5  # a new component needs only a rough location, so it skips some candidates


@dataclass(frozen=True, kw_only=True)
class Component:
    """The posterior of a topography, and the prior of its time course."""

    posterior: LocationPosterior
    topography: np.ndarray  # (m,), the mean
    spread: np.ndarray  # (m, m), the covariance
    divergence: float  # KL q(f)
    weights: np.ndarray  # (n_series, n_functions), of the basis, which sum to h


@dataclass(frozen=True, kw_only=True)
class TimeCourses:
    """The posterior of b, with (n_series, n_atoms) as the first axes."""

    variances: np.ndarray  # (..., n), h
    mean: np.ndarray  # (..., n)
    covariance: np.ndarray  # (..., n, n), S
    observed: np.ndarray  # (..., n), twice the gradient of the bound along h is this
    expected: np.ndarray  # less this
    fit: float  # ½ Σ w u'S u
    inner: np.ndarray  # (..., n, n), which has the determinant of I + h O
    own_gains: np.ndarray  # (n,), of the bound, over that without each component


class ComponentSearch:
    """The components of some series, which share topographies but not time courses.

    ``series`` has the shape (n_series, n_atoms, m), and ``levels`` its first two axes.
    """

    def __init__(
        self,
        candidates: Candidates,
        sensors: Sensors,
        frame: Frame,
        noise: Noise,
        series: np.ndarray,
        levels: np.ndarray,
        sparsity: float,
    ) -> None:
        self.candidates, self.sensors, self.frame = candidates, sensors, frame
        self.data = series / np.sqrt(levels)[..., None]
        self.penalty = PENALTY * (sparsity - 1)
        self.basis = frame.variance_basis() / levels[:, None]
        narrowest = _PEAK_WIDTH * frame.n_lags / frame.weights.sum()
        peaks = frame.analyze(gaussian_peaks(frame.n_lags, narrowest).T).T
        self.peaks = peaks / np.sqrt(levels)[:, None]
        self.components: list[Component] = []
        self.shares, self.exact = np.zeros(1), True
        self._set_noise(noise)

    def _set_noise(self, noise: Noise) -> None:
        self.noise, self.precisions = noise, invert(noise.matrices)
        self.scores = self.frame.by_band(self.data, self.precisions)

    def topographies(self) -> np.ndarray:
        """Stack the mean topographies, shape (n, m)."""
        return np.reshape([c.topography for c in self.components], (-1, self.sensors.m))

    def time_courses(self) -> TimeCourses:
        """Compute q(b)."""
        f, w, n = self.topographies(), self.frame.weights, len(self.components)
        overlaps = f @ self.precisions @ f.T
        h = np.zeros((*self.data.shape[:2], n))
        for k, c in enumerate(self.components):
            overlaps[:, k, k] += np.tensordot(self.precisions, c.spread)
            h[..., k] = np.vecmat(c.weights, self.basis)
        overlaps, u, root = overlaps[self.frame.bands], self.scores @ f.T, h**0.5
        outer = root[..., None] * root[..., None, :]
        inner = overlaps * outer + np.eye(n)
        shrunk = np.linalg.inv(inner)
        scaled = np.matvec(shrunk, root * u)
        mean, covariance = root * scaled, shrunk * outer
        kept = np.einsum("...ii->...i", shrunk)
        expected = np.einsum("aii->ai", overlaps) - np.sum(
            overlaps @ covariance * overlaps, axis=-1
        )
        return TimeCourses(
            variances=h,
            mean=mean,
            covariance=covariance,
            observed=(u - np.matvec(overlaps, mean)) ** 2,
            # The two forms are equal, and each rounds badly where the other does not.
            expected=np.where(kept < 0.5, (1 - kept) / (h + 1e-300), expected),
            fit=np.sum(np.vecdot(mean, u) @ w) / 2,
            inner=inner,
            own_gains=np.sum(w @ (scaled**2 / kept + np.log(kept)), axis=0) / 2,
        )

    def _costs(self) -> np.ndarray:
        return self.penalty + np.array([c.divergence for c in self.components])

    def objective(self, now: TimeCourses) -> float:
        """Compute the objective."""
        sizes = len(self.data) * self.frame.members.sum(axis=1)
        misfit = np.sum(np.vecdot(self.data, self.scores) @ self.frame.weights)
        misfit += sizes @ np.linalg.slogdet(self.noise.matrices)[1]
        misfit += np.sum(np.linalg.slogdet(now.inner)[1] @ self.frame.weights)
        return float(now.fit - self._costs().sum() - misfit / 2)

    def _learn_variances(self) -> TimeCourses:
        """Take each weight of the basis v ← v (Σ observed / Σ expected)^p."""
        under = self.basis * self.frame.weights
        for _ in range(_N_STEPS):
            now = self.time_courses()
            ratios = (under @ now.observed) / (under @ now.expected + 1e-300)
            self.components = [
                replace(c, weights=c.weights * ratios[..., k].clip(SEED) ** POWER)
                for k, c in enumerate(self.components)
            ]
        return self.time_courses()

    def _seconds(self, now: TimeCourses) -> np.ndarray:
        """Sum w E[b b'] in each band."""
        seconds = now.covariance + now.mean[..., None] * now.mean[..., None, :]
        return np.tensordot(self.frame.members, seconds.sum(axis=0), 1)

    def gram(self, now: TimeCourses) -> np.ndarray:
        """Sum that over the bands, each divided by the power of its noise."""
        powers = np.einsum("sii->s", self.noise.matrices)
        return np.tensordot(1 / powers, self._seconds(now), 1)

    def _locate(
        self, energies: np.ndarray, score: np.ndarray, last: LocationPosterior | None
    ) -> dict:
        """Compute q(f), given Σ w E[b²] in each band and the precision-weighted data.

        Without a ``last`` posterior to start from, all candidates are scanned.
        """
        candidates, sensors = self.candidates, self.sensors
        precision = np.tensordot(energies, self.precisions, 1)
        noise = invert(precision)
        error = last.measured.error if last else np.zeros_like(noise)
        measured = Measurement(topography=noise @ score, noise=noise, error=error)
        if last:
            chosen = last.chosen
        else:
            axes = Axes(measured, sensors.diffuse_covariance)
            chosen = shortlist(candidates, axes, self.shares)
            if not self.exact:
                measured = replace(measured, error=candidates.local_error(chosen[0]))
        found = LocationPosterior(candidates, sensors, measured, chosen, self.shares)
        f, spread = found.topography()
        misfit = f @ precision @ f + np.vdot(precision, spread)
        divergence = float(score @ f - misfit / 2 - found.log_evidence())
        return dict(posterior=found, topography=f, spread=spread, divergence=divergence)

    def _learn_topographies(self, scan: bool, first: int = 0) -> TimeCourses:
        """Update h and q(b), and then q(f) of the components from ``first`` on."""
        now = self._learn_variances()
        seconds = self._seconds(now)
        weighted = now.mean * self.frame.weights[:, None]
        scores = np.tensordot(weighted, self.scores, ((0, 1), (0, 1)))
        for k in range(first, len(self.components)):
            others, c = self.topographies(), self.components[k]
            others[k] = 0
            score = scores[k] - np.matvec(self.precisions, seconds[:, k] @ others).sum(
                0
            )
            found = self._locate(seconds[:, k, k], score, None if scan else c.posterior)
            self.components[k] = replace(c, **found)
        return now

    def _learn_noise(self, now: TimeCourses) -> None:
        if self.noise.is_known:
            return
        f, members = self.topographies(), self.frame.members
        left = self.data - now.mean @ f
        scatters = f.T @ np.tensordot(members, now.covariance.sum(axis=0), 1) @ f
        for band, w in enumerate(members):
            rows = np.vstack(left[:, w > 0] * np.sqrt(w[w > 0, None]))
            scatters[band] += rows.T @ rows
        energies = np.einsum("sii->is", self._seconds(now))
        for c, energy in zip(self.components, energies, strict=True):
            scatters += energy[:, None, None] * c.spread
        sizes = len(self.data) * members.sum(axis=1)
        self._set_noise(self.noise.updated(scatters / sizes[:, None, None]))

    def _sweep(self, scan: bool) -> None:
        self._learn_noise(self._learn_topographies(scan))

    def _propose(self, lead_fields: np.ndarray, traces: np.ndarray) -> Component:
        """Start from the candidate and the peak in time that best match the residual.

        ``lead_fields`` are (3, m, n), and ``traces`` their tr(F N⁻¹F') in each band.
        """
        frame, fitted = self.frame, self.time_courses().mean @ self.topographies()
        left = self.scores - frame.by_band(fitted, self.precisions)
        scores = self.peaks * frame.weights @ left
        energies = self.peaks**2 @ frame.members.T
        best = []
        for series, score in enumerate(scores.astype(np.float32)):
            seen = np.sum((score @ lead_fields) ** 2, axis=0)
            ratios = seen / (energies[series].astype(np.float32) @ traces + 1e-30)
            where = np.unravel_index(ratios.argmax(), ratios.shape)
            best.append((ratios[where], series, *where))
        ratio, series, peak, index = max(best)
        energy = energies[series, peak]
        size = np.sqrt((ratio + SEED) / (energy @ traces[:, index] + 1e-30))
        power = (size * self.peaks[series, peak]) ** 2
        under = self.basis * frame.weights
        weights = SEED * (frame.weights @ power) / under.sum(axis=2) / under.shape[1]
        totals = under[series] @ self.basis[series].sum(axis=0)
        weights[series] += under[series] @ power / totals
        found = self._locate(size**2 * energy, size * scores[series, peak], None)
        return Component(weights=weights, **found)

    def _grow(self) -> None:
        """Add components for as long as each raises the objective."""
        some = self.candidates.coarse_lead_fields[..., ::_STRIDE].copy()
        precisions = self.precisions.astype(np.float32)
        traces = np.array([np.sum(p @ some * some, (0, 1)) for p in precisions])
        while (n := len(before := self.components)) < MAX_COMPONENTS:
            self.components = [*before, self._propose(some, traces)]
            for step in range(_N_STEPS):
                self._learn_topographies(step == 1, n)
            if self.time_courses().own_gains[n] < self._costs()[n]:
                self.components = before
                return
            self._sweep(False)

    def _remove(self) -> bool:
        """Remove a component if the objective is higher once the others adapt.

        They can take over only the part of its time course that theirs span.
        """
        now, before = self.time_courses(), self.components
        gram, target = self.gram(now), self.objective(now)
        unique = 1 / (np.diag(np.linalg.inv(gram)) * np.diag(gram))
        margins = now.own_gains * unique - self._costs()
        for k in np.argsort(margins)[: np.sum(margins < 0)]:
            self.components = before[:k] + before[k + 1 :]
            for _ in range(_N_STEPS):
                self._learn_topographies(False)
                if self.objective(self.time_courses()) > target:
                    return True
        self.components = before
        return False

    def _settle(self) -> None:
        """Sweep until convergence, and drop the components that lower the objective."""
        last = -np.inf
        for sweep in range(MAX_ROUNDS):
            self._sweep(sweep == 0)
            now = self.time_courses()
            margins = now.own_gains - self._costs()
            if len(margins) and margins.min() < 0:
                del self.components[margins.argmin()]
                continue
            objective = self.objective(now)
            if objective - last < max(_TOL, _RELATIVE_TOL * now.fit):
                return
            last = objective

    def run(self) -> "ComponentSearch":
        """Learn the noise, propose dipoles, and keep those that no error explains.

        Proposals have neither an error nor a diffuse share, which would take two
        sources with one time course for a single broad one.
        """
        self._settle()
        self._grow()
        self.exact = False
        self._sweep(True)
        while self._remove():
            pass
        self.shares = SHARES
        self._settle()
        return self
