"""Learning a background of several processes, from the data's covariance in bins.

In the bin b, with n[b] cosine coefficients of covariance S[b], the model is

    Σ[b] = φ[b] (R[b] + Σ_k s[k, b] C diag(q[k]) C')

and Whittle's log-likelihood is -½ Σ_b n[b] (log det Σ[b] + tr Σ[b]⁻¹ S[b]). Each s[k]
is the spectrum of a decay or of a damped oscillator. φ is the response of the
recording's filters, which leaves the smoother as it is. The cost does not depend on
the length of the recording.

With a free variance at each source the maximum lies on a few points. So EM learns
weights w ≥ 0, and q[k] = d K w[k] for the depth weights d. K spreads each weight over a
Gaussian patch, and a share of it over the whole brain.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._utils.linalg import invert
from ..._utils.log import logger, progress
from .._coupled.parameters import Parameters
from .._coupled.transition import MAX_RADIUS, CoupledHead
from .._em import MAX_FACTOR, MIN_NOISE, History, noise_groups
from .._response.candidates import gaussian_kernel
from .parameters import Rhythms
from .spectra import Spectra

# No process has a half-width below this, in Hz. The filter of a narrower one rings for
# longer than a trial lasts, so that steady noise would change its power over the trial.
_NARROWEST = 3.5
# Oscillators lie half an octave apart, from 5 Hz through 10 and 20 Hz.
_CENTERS = 5 * 2 ** (np.arange(11) / 2)
_DAMPING = 0.3  # of the centre: neighbours then cross near half power
# An oscillator is learned only from this many coefficients for each component.
_MIN_COUNT = 1.0
# K: the standard deviation of a patch in m, and the share of the whole brain. Wider
# patches gave smoother maps, and followed a rhythm in real EEG less well.
_PATCH, _UNIFORM = 0.01, 0.3
# A power of ½ never loses. One that gains is raised the next time, up to a limit.
_SAFE_POWER, _STRETCH, _MAX_POWER = 0.5, 1.4, 4.0


class SourceGrams:
    """The upper triangles of F'F, for (n_sources, n_ori, m) fields F."""

    def __init__(self, fields: np.ndarray) -> None:
        self.m, by_component = fields.shape[2], fields.T.copy()
        self.rows, self.columns = np.triu_indices(self.m)
        self.packed = np.empty((len(self.rows), len(fields)))
        ends = np.arange(self.m, 1, -1).cumsum()
        for i, part in enumerate(np.split(self.packed, ends)):
            np.einsum("os,jos->js", by_component[i], by_component[i:], out=part)

    def covariances(self, variances: np.ndarray) -> np.ndarray:
        """Sum v F'F over the sources, for each row of variances v."""
        result = np.empty((len(variances), self.m, self.m))
        upper = variances @ self.packed.T
        result[:, self.rows, self.columns] = result[:, self.columns, self.rows] = upper
        return result

    def traces(self, matrices: np.ndarray) -> np.ndarray:
        """Compute tr(F M F') for symmetric matrices M, shape (..., n_sources)."""
        upper = matrices[..., self.rows, self.columns] * (
            1 + (self.rows < self.columns)
        )
        flat = upper.reshape(-1, len(self.rows)) @ self.packed
        return flat.reshape(*matrices.shape[:-2], -1)


def process_spectra(spectra: Spectra, sfreq: float) -> np.ndarray:
    """Give the spectra s of the processes that the data suffice for, with peaks of 1.

    A decay has one real pole p, and the spectrum |1 - p e^(-iω)|⁻². That of p = 0 is
    flat. An oscillator passes twice through a complex pole.
    """
    angles = np.pi * (spectra.edges[1:] + spectra.edges[:-1])

    def pole(width: float, center: float) -> np.ndarray:
        p = np.exp(2 * np.pi * (1j * center - width) / sfreq)
        return abs((1 - abs(p)) / (1 - p * np.exp(-1j * angles))) ** 2

    rows = [np.ones(len(angles)), pole(_NARROWEST, 0)]
    for center in _CENTERS[_CENTERS < spectra.edges[-1] * sfreq]:
        width = max(_DAMPING * center, _NARROWEST)
        row = pole(width, center) ** 2 + pole(width, -center) ** 2
        if row @ spectra.counts >= _MIN_COUNT * spectra.covariances.shape[1]:
            rows.append(row)
    return np.array(rows)


@dataclass(frozen=True, kw_only=True)
class _Guess:
    """Parameters with their E step."""

    weights: np.ndarray  # (n_processes, n_sources), w
    noise: np.ndarray  # (n_bins, n_shapes), the weights of the shapes of R
    filtering: np.ndarray  # (n_bins,), φ
    precisions: np.ndarray  # (n_bins, m, m), φ Σ⁻¹
    by_bin: np.ndarray  # (n_bins,), the log-likelihood


class RhythmsEM:
    """EM for the source variances of each process, and the noise in each bin."""

    def __init__(
        self, head: CoupledHead, spectra: Spectra, mixing: np.ndarray, sfreq: float
    ) -> None:
        self.head, self.data = head, spectra
        self.m = spectra.covariances.shape[1]
        self.grams = SourceGrams(head.fields(self.m))
        self.patches = gaussian_kernel(head.points, head.points, _PATCH)
        self.shapes = process_spectra(spectra, sfreq)
        # R is a sum of levels for groups of components, and of noise that is each
        # channel's own. The latter is far from white if noise_cov holds brain activity.
        groups, unmixing = noise_groups(self.m), np.linalg.pinv(mixing)[: self.m]
        own = unmixing @ unmixing.T * self.m / np.sum(unmixing**2)
        self.noises = np.array(
            [own, *(np.diag(groups == g) for g in np.unique(groups))]
        )
        # No bin is trusted further than this, since a stop band may be exactly zero.
        self.least = MIN_NOISE**2 * spectra.powers.mean()

    def _spread(self, values: np.ndarray, patches: Any) -> np.ndarray:
        """Apply K, or its transpose, to (..., n_sources) values."""
        local = (values.reshape(-1, patches.shape[0]) @ patches).reshape(values.shape)
        return (1 - _UNIFORM) * local + _UNIFORM * values.mean(axis=-1, keepdims=True)

    def _variances(self, weights: np.ndarray) -> np.ndarray:
        return self.head.depth * self._spread(weights, self.patches)

    def _expect(self, weights: np.ndarray, noise: np.ndarray) -> _Guess:
        """Take the E step, with φ[b] at its best: tr Σ[b]⁻¹ S[b] = m."""
        parts = self.grams.covariances(self._variances(weights))
        model = np.tensordot(self.shapes.T, parts, 1)
        noise = np.maximum(
            noise, MIN_NOISE * np.einsum("bii->b", model)[:, None] / self.m
        )
        model += np.tensordot(noise, self.noises, 1)
        log_det = 2 * np.log(np.einsum("bii->bi", np.linalg.cholesky(model))).sum(1)
        precisions = invert(model)
        misfit = np.einsum("bij,bij->b", precisions, self.data.covariances)
        filtering = misfit / self.m + self.least * np.einsum("bii->b", precisions)
        # The components in which no source shows are noise of their own level.
        rest = (
            np.log(self.data.powers[:, self.m :] + self.least) + np.log(2 * np.pi) + 1
        )
        cost = log_det + self.m * np.log(2 * np.pi * filtering) + misfit / filtering
        by_bin = -0.5 * self.data.counts * (cost + rest.sum(axis=1))
        return _Guess(
            weights=weights,
            noise=noise,
            filtering=filtering,
            precisions=precisions,
            by_bin=by_bin,
        )

    def _ratios(self, guess: _Guess) -> tuple[np.ndarray, np.ndarray]:
        """Compare observed with expected power, for w and for R.

        With P = Σ⁻¹, those of the source i are Σ_b n[b] s[k, b] tr C_i' P S P C_i and
        Σ_b n[b] s[k, b] tr C_i' P C_i, and K' d takes them to the weights.
        """
        expected = guess.precisions
        observed = expected @ self.data.covariances @ expected
        observed /= guess.filtering[:, None, None]
        both = np.array([observed, expected])
        summed = np.tensordot(self.shapes * self.data.counts, both, (1, 1))
        sources = self.head.depth * self.grams.traces(summed.swapaxes(0, 1))
        sources = self._spread(sources, self.patches.T)
        sensors = np.tensordot(both, self.noises, ((2, 3), (1, 2)))
        return sources[0].clip(0) / sources[1], sensors[0].clip(0) / sensors[1]

    def _start(self) -> _Guess:
        """Give half the power to uniform sources, and half to the noise."""
        seen = self.grams.traces(np.eye(self.m)) @ self.head.depth / self.m
        weights = np.full((len(self.shapes), len(self.head.depth)), 1 / seen)
        return self._expect(
            weights, np.outer(self.shapes.sum(axis=0), [0.5] * len(self.noises))
        )

    def run(self, max_iter: int, tol: float) -> History:
        """Multiply each variance by a power of its ratio, while that gains ``tol``.

        The gain is that in the band of any one process, since a narrow rhythm is
        little of the whole. It must be small twice: a long step can land badly.
        """
        guess, stretched, objective = self._start(), 2 * _SAFE_POWER, list[float]()
        n_values, gains = self.shapes @ self.data.counts * self.m, [np.inf]
        for _ in progress(range(max_iter), "Learning the background"):
            before, ratios = guess, self._ratios(guess)
            for power in (stretched, _SAFE_POWER):
                weights, noise = (
                    np.clip(ratio**power, 1 / MAX_FACTOR, MAX_FACTOR)
                    for ratio in ratios
                )
                trial = self._expect(guess.weights * weights, guess.noise * noise)
                change = trial.by_bin - before.by_bin
                gain = np.max(self.shapes @ change / n_values)
                if change.sum() >= 0:
                    guess = trial
                    break
            else:
                gain = change.sum() / self.data.counts.sum() / self.m
            stretched = min(_STRETCH * power, _MAX_POWER)
            objective.append(guess.by_bin.sum())
            gains.append(gain)
            logger.debug("    objective %.6g, gain %.2g", objective[-1], gain)
            if (converged := max(map(abs, gains[-2:])) <= tol) or gain < -tol:
                break
        self.best = guess
        return History(
            objective=np.array(objective),
            log_likelihood=float(guess.by_bin.sum()),
            last_gain=gains[-1],
            converged=converged,
            explained=self._explained(),
        )

    def rhythms(self) -> Rhythms:
        """Get the model that was learned."""
        return Rhythms(
            edges=self.data.edges,
            spectra=self.shapes * self.best.filtering,
            q=self._variances(self.best.weights),
            precisions=self.best.precisions / self.best.filtering[:, None, None],
        )

    def summary(self, step: int) -> Parameters:
        """Get the one uncoupled process of the same variance and memory over a step."""
        edges, rhythms = self.data.edges, self.rhythms()
        variances = rhythms.q.T @ (rhythms.spectra @ rhythms.widths())
        power = rhythms.q.sum(axis=1) @ rhythms.spectra * np.diff(edges)
        angles = np.pi * step * (edges[1:] + edges[:-1])
        own = float(
            np.clip(power @ np.cos(angles) / power.sum(), -MAX_RADIUS, MAX_RADIUS)
        )
        noise = self.data.powers.copy()
        diagonals = self.best.noise @ np.einsum("jii->ji", self.noises)
        noise[:, : self.m] = diagonals * self.best.filtering[:, None]
        return Parameters(
            alpha=own * np.eye(len(self.head.kernels.scales) + 1)[0],
            q=variances * (1 - own**2),
            noise=2 * np.diff(edges) @ noise,
            initial_scale=1 / (1 - own**2),
            inputs=np.zeros((self.head.gain.shape[1], 1)),
        )

    def _explained(self) -> float:
        """Get the share of the data that the smoothed currents explain."""
        # The residual is R Σ⁻¹ y.
        left = np.tensordot(self.best.noise, self.noises, 1) @ self.best.precisions
        covariances = self.data.covariances
        gained = np.einsum("bii->b", covariances - left @ covariances @ left.mT)
        return float(self.data.counts @ gained / self.data.total)
