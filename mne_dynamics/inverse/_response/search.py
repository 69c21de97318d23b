"""Finding the components of a response, by variational Bayes.

The coefficients of some series, over the root of their noise level, are

    y[a] = Σ_l b[a, l] f[l] + noise,    noise ~ N(0, N[s]),    b[a, l] ~ N(0, h[a, l])

for the atom a in the band s. The fields f have the prior of ``places``, and each h is
a positive sum of bumps in time. The posterior is taken as q(b) Π q(f[l]). With the
pulls u = E[f] N⁻¹y, the overlaps O = E[f N⁻¹f'] and S = (O + 1 / h)⁻¹, every step
raises one objective, a bound on the log evidence less a price for each component:

    ½ Σ_a w (u'S u - log det(I + h O) - y'N⁻¹y - log det N) - Σ_l (KL q(f[l]) + price)
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import invert
from .candidates import Candidates
from .frame import Frame, gaussian_peaks
from .noise import POWER, Noise
from .places import Measurement, Places
from .sensors import Sensors

# The log evidence that a component must gain, for each unit of sparsity above 1. It
# pays for the choice of a latency and a shape, which the bound leaves out.
PRICE, DEFAULT_SPARSITY = 3.0, 2.5
MAX_COMPONENTS = 16  # beyond which the diffuse remainder does as well
# The search has converged when a sweep gains less log evidence than this, or less than
# this share of what the components explain.
_TOL, _RELATIVE_TOL, _MAX_SWEEPS = 0.5, 2e-3, 30
_N_STEPS = 3  # of a profile in one sweep, and of a new component before it is judged
_RESCAN = 4  # sweeps, after which each field is matched to all places again
_PEAK_WIDTH = 0.6  # the briefest peak, in independent samples
_STRIDE = 3  # a new component needs only a rough place, so it skips some candidates
_SEED = 0.02  # of a new course's power goes to all bumps, as none can grow from zero


@dataclass(frozen=True, kw_only=True)
class Component:
    """The posterior of a field, and the prior of its course."""

    places: Places
    field: np.ndarray  # (m,), the mean
    spread: np.ndarray  # (m, m), the covariance
    divergence: float  # KL q(f)
    bumps: np.ndarray  # (n_series, n_bumps), the weights that sum to h


@dataclass(frozen=True, kw_only=True)
class Courses:
    """The posterior of b, with (n_series, n_atoms) as the first axes."""

    variances: np.ndarray  # (..., n), h
    mean: np.ndarray  # (..., n)
    covariance: np.ndarray  # (..., n, n), S
    observed: np.ndarray  # (..., n), twice the slope of the bound along h is this
    expected: np.ndarray  # less this
    fit: float  # ½ Σ w u'S u
    inner: np.ndarray  # (..., n, n), which has the determinant of I + h O
    own_gains: np.ndarray  # (n,), of the bound, over that without each component


class ComponentSearch:
    """The components of some series, which share fields but not courses.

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
        self.price = PRICE * (sparsity - 1)
        self.shapes = frame.bumps() / levels[:, None]
        narrowest = _PEAK_WIDTH * frame.n_lags / frame.weights.sum()
        peaks = frame.analyze(gaussian_peaks(frame.n_lags, narrowest).T).T
        self.peaks = peaks / np.sqrt(levels)[:, None]
        self.components: list[Component] = []
        self.focal = True
        self._set_noise(noise)

    def _set_noise(self, noise: Noise) -> None:
        self.noise, self.precisions = noise, invert(noise.matrices)
        self.pulls = self.frame.by_band(self.data, self.precisions)

    def fields(self) -> np.ndarray:
        """Stack the mean fields, shape (n, m)."""
        return np.reshape([c.field for c in self.components], (-1, self.sensors.m))

    def courses(self) -> Courses:
        """Compute q(b)."""
        fields, w, n = self.fields(), self.frame.weights, len(self.components)
        overlaps = fields @ self.precisions @ fields.T
        h = np.zeros((*self.data.shape[:2], n))
        for k, c in enumerate(self.components):
            overlaps[:, k, k] += np.tensordot(self.precisions, c.spread)
            h[..., k] = np.vecmat(c.bumps, self.shapes)
        overlaps, u, root = overlaps[self.frame.bands], self.pulls @ fields.T, h**0.5
        outer = root[..., None] * root[..., None, :]
        inner = overlaps * outer + np.eye(n)
        shrunk = np.linalg.inv(inner)
        scaled = np.matvec(shrunk, root * u)
        mean, covariance = root * scaled, shrunk * outer
        kept = np.einsum("...ii->...i", shrunk)
        expected = np.einsum("aii->ai", overlaps) - np.sum(
            overlaps @ covariance * overlaps, axis=-1
        )
        return Courses(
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
        return self.price + np.array([c.divergence for c in self.components])

    def objective(self, now: Courses) -> float:
        """Compute the objective."""
        sizes = len(self.data) * self.frame.members.sum(axis=1)
        misfit = np.sum(np.vecdot(self.data, self.pulls) @ self.frame.weights)
        misfit += sizes @ np.linalg.slogdet(self.noise.matrices)[1]
        misfit += np.sum(np.linalg.slogdet(now.inner)[1] @ self.frame.weights)
        return float(now.fit - self._costs().sum() - misfit / 2)

    def _learn_profiles(self) -> Courses:
        """Take each bump's weight v ← v (Σ observed / Σ expected)^p."""
        under = self.shapes * self.frame.weights
        for _ in range(_N_STEPS):
            now = self.courses()
            ratios = (under @ now.observed) / (under @ now.expected + 1e-300)
            self.components = [
                replace(c, bumps=c.bumps * ratios[..., k].clip(_SEED) ** POWER)
                for k, c in enumerate(self.components)
            ]
        return self.courses()

    def _seconds(self, now: Courses) -> np.ndarray:
        """Sum w E[b b'] in each band."""
        seconds = now.covariance + now.mean[..., None] * now.mean[..., None, :]
        return np.tensordot(self.frame.members, seconds.sum(axis=0), 1)

    def _place(
        self, energies: np.ndarray, pull: np.ndarray, chosen: np.ndarray | slice | None
    ) -> dict:
        """Compute q(f), given Σ w E[b²] in each band and the pull on the field."""
        precision = np.tensordot(energies, self.precisions, 1)
        noise = invert(precision)
        measured = Measurement(field=noise @ pull, noise=noise)
        places = Places(
            self.candidates, self.sensors, measured, chosen, focal=self.focal
        )
        field, spread = places.field_moments()
        misfit = field @ precision @ field + np.vdot(precision, spread)
        divergence = float(pull @ field - misfit / 2 - places.log_evidence)
        return dict(places=places, field=field, spread=spread, divergence=divergence)

    def _learn_fields(self, now: Courses, which: range, scan: bool) -> None:
        seconds = self._seconds(now)
        weighted = now.mean * self.frame.weights[:, None]
        pulls = np.tensordot(weighted, self.pulls, ((0, 1), (0, 1)))
        for k in which:
            others, c = self.fields(), self.components[k]
            others[k] = 0
            pull = pulls[k] - np.matvec(self.precisions, seconds[:, k] @ others).sum(0)
            placed = self._place(
                seconds[:, k, k], pull, None if scan else c.places.chosen
            )
            self.components[k] = replace(c, **placed)

    def _learn_noise(self, now: Courses) -> None:
        if self.noise.is_known:
            return
        fields, members = self.fields(), self.frame.members
        left = self.data - now.mean @ fields
        unsure = np.tensordot(members, now.covariance.sum(axis=0), 1)
        scatters = fields.T @ unsure @ fields
        for band, w in enumerate(members):
            rows = np.vstack(left[:, w > 0] * np.sqrt(w[w > 0, None]))
            scatters[band] += rows.T @ rows
        energies = np.einsum("sii->is", self._seconds(now))
        for c, energy in zip(self.components, energies, strict=True):
            scatters += energy[:, None, None] * c.spread
        sizes = len(self.data) * members.sum(axis=1)
        self._set_noise(self.noise.updated(scatters / sizes[:, None, None]))

    def _sweep(self, scan: bool) -> None:
        now = self._learn_profiles()
        self._learn_fields(now, range(len(self.components)), scan)
        self._learn_noise(now)

    def _propose(self, fields: np.ndarray, traces: np.ndarray) -> Component:
        """Start from the candidate and the peak in time that best match the residual.

        ``fields`` are (3, m, n) candidates, and ``traces`` their tr(F N⁻¹F') by band.
        """
        frame, fitted = self.frame, self.courses().mean @ self.fields()
        left = self.pulls - frame.by_band(fitted, self.precisions)
        pulls = self.peaks * frame.weights @ left
        energies = self.peaks**2 @ frame.members.T
        best = []
        for series, pull in enumerate(pulls.astype(np.float32)):
            seen = np.sum((pull @ fields) ** 2, axis=0)
            ratios = seen / (energies[series].astype(np.float32) @ traces + 1e-30)
            where = np.unravel_index(ratios.argmax(), ratios.shape)
            best.append((ratios[where], series, *where))
        ratio, series, peak, place = max(best)
        energy = energies[series, peak]
        size = np.sqrt((ratio + _SEED) / (energy @ traces[:, place] + 1e-30))
        power = (size * self.peaks[series, peak]) ** 2
        under = self.shapes * frame.weights
        bumps = _SEED * (frame.weights @ power) / under.sum(axis=2) / under.shape[1]
        bumps[series] += (
            under[series] @ power / (under[series] @ self.shapes[series].sum(0))
        )
        placed = self._place(size**2 * energy, size * pulls[series, peak], None)
        return Component(bumps=bumps, **placed)

    def _grow(self) -> None:
        """Add components for as long as each raises the objective."""
        fields = self.candidates.coarse_fields[..., ::_STRIDE].copy()
        precisions = self.precisions.astype(np.float32)
        traces = np.array([np.sum(p @ fields * fields, (0, 1)) for p in precisions])
        while (n := len(self.components)) < MAX_COMPONENTS:
            self.components = [
                *(before := self.components),
                self._propose(fields, traces),
            ]
            for step in range(_N_STEPS):
                self._learn_fields(self._learn_profiles(), range(n, n + 1), step == 1)
            if self.courses().own_gains[n] < self._costs()[n]:
                self.components = before
                return
            self._sweep(False)

    def _settle(self) -> None:
        """Sweep until convergence, and drop the components that do not pay."""
        last = -np.inf
        for sweep in range(_MAX_SWEEPS):
            self._sweep(sweep % _RESCAN == 0)
            now = self.courses()
            margins = now.own_gains - self._costs()
            if len(margins) and margins.min() < 0:
                del self.components[margins.argmin()]
                continue
            objective = self.objective(now)
            if objective - last < max(_TOL, _RELATIVE_TOL * now.fit):
                return
            last = objective

    def run(self) -> "ComponentSearch":
        """Learn the noise alone, then add components, and then refine them all.

        They are added without a diffuse share, which would take two sources with one
        course for a single broad one.
        """
        self._settle()
        self._grow()
        self.focal = False
        self._settle()
        return self
