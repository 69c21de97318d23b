"""Learning a background of several processes, from the data's covariance in bins.

In the bin b, with n[b] cosine coefficients of covariance S[b], the model is

    Σ[b] = φ[b] (R[b] + Σ_k s[k, b] C diag(q[k]) C')

and Whittle's log-likelihood is -½ Σ_b n[b] (log det Σ[b] + tr Σ[b]⁻¹ S[b]). Each s[k]
is the spectrum of a decay or of a damped oscillator. φ is the response of the
recording's filters, which leaves the smoother as it is. The cost does not depend on
the length of the recording.
"""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import invert
from ..._utils.log import logger, progress
from .._coupled.parameters import Parameters
from .._coupled.transition import MAX_RADIUS, CoupledHead
from .._em import MAX_FACTOR, MIN_NOISE, History, log_prior, noise_groups, pooled_ratio
from .grams import SourceGrams
from .parameters import Rhythms
from .spectra import Spectra

_CORNER = 1.0  # Hz, of the slow decay
# Oscillators lie half an octave apart, from 2.5 Hz through 10 and 20 Hz.
_CENTERS = 2.5 * 2 ** (np.arange(13) / 2)
_DAMPING = 0.3  # of the centre: neighbours then cross near half power
# An oscillator is learned only from this many coefficients for each component.
_MIN_COUNT = 1.0
# Sources are drawn to a common level only so far that none vanishes or runs away.
_PSEUDO_COUNT = 0.2
# A power of ½ never loses. One that gains is raised the next time, up to a limit.
_SAFE_POWER, _STRETCH, _MAX_POWER = 0.5, 1.4, 4.0


def process_spectra(spectra: Spectra, sfreq: float) -> np.ndarray:
    """Give the spectra s of the processes that the data suffice for, with peaks of 1.

    A decay has one real pole p, and the spectrum |1 - p e^(-iω)|⁻². That of p = 0 is
    flat. An oscillator passes twice through a complex pole.
    """
    angles = np.pi * (spectra.edges[1:] + spectra.edges[:-1])

    def pole(width: float, center: float) -> np.ndarray:
        p = np.exp(2 * np.pi * (1j * center - width) / sfreq)
        return abs((1 - abs(p)) / (1 - p * np.exp(-1j * angles))) ** 2

    rows = [np.ones(len(angles)), pole(_CORNER, 0)]
    for center in _CENTERS[_CENTERS < spectra.edges[-1] * sfreq]:
        row = (
            pole(_DAMPING * center, center) ** 2 + pole(_DAMPING * center, -center) ** 2
        )
        if row @ spectra.counts >= _MIN_COUNT * spectra.covariances.shape[1]:
            rows.append(row)
    return np.array(rows)


@dataclass(frozen=True, kw_only=True)
class _Guess:
    """Parameters with their E step."""

    q: np.ndarray  # (n_processes, n_sources)
    noise: np.ndarray  # (n_bins, n_shapes), the weights of the shapes of R
    filtering: np.ndarray  # (n_bins,), φ
    precisions: np.ndarray  # (n_bins, m, m), φ Σ⁻¹
    by_bin: np.ndarray  # (n_bins,), the log-likelihood
    objective: float


class RhythmsEM:
    """EM for the source variances of each process, and the noise in each bin."""

    def __init__(
        self, head: CoupledHead, spectra: Spectra, mixing: np.ndarray, sfreq: float
    ) -> None:
        self.head, self.data = head, spectra
        self.m = spectra.covariances.shape[1]
        self.grams = SourceGrams(head.fields(self.m))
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

    def _expect(self, q: np.ndarray, noise: np.ndarray) -> _Guess:
        """Take the E step, with φ[b] at its best: tr Σ[b]⁻¹ S[b] = m."""
        parts = self.grams.covariances(q)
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
            q=q,
            noise=noise,
            filtering=filtering,
            precisions=precisions,
            by_bin=by_bin,
            objective=by_bin.sum() + log_prior(q / self.head.depth, _PSEUDO_COUNT),
        )

    def _ratios(self, guess: _Guess) -> tuple[np.ndarray, np.ndarray]:
        """Compare observed with expected power, for q and for R.

        With P = Σ⁻¹, that of q[k, i] is
        Σ_b n[b] s[k, b] tr C_i' P S P C_i / Σ_b n[b] s[k, b] tr C_i' P C_i.
        """
        expected = guess.precisions
        observed = expected @ self.data.covariances @ expected
        observed /= guess.filtering[:, None, None]
        both = np.array([observed, expected])
        summed = np.tensordot(self.shapes * self.data.counts, both, (1, 1))
        sources = guess.q * self.grams.traces(summed.swapaxes(0, 1))
        sensors = np.tensordot(both, self.noises, ((2, 3), (1, 2)))
        relative = guess.q / self.head.depth
        return (
            pooled_ratio(sources[0], sources[1], relative, _PSEUDO_COUNT),
            np.maximum(sensors[0], 0) / sensors[1],
        )

    def _start(self) -> _Guess:
        """Give half the power to uniform sources, and half to the noise."""
        seen = self.grams.traces(np.eye(self.m)) @ self.head.depth / self.m
        q = np.tile(self.head.depth / seen, (len(self.shapes), 1))
        return self._expect(
            q, np.outer(self.shapes.sum(axis=0), [0.5] * len(self.noises))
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
                q, noise = (
                    np.clip(ratio**power, 1 / MAX_FACTOR, MAX_FACTOR)
                    for ratio in ratios
                )
                trial = self._expect(guess.q * q, guess.noise * noise)
                if trial.objective >= before.objective:
                    guess = trial
                    break
            stretched = min(_STRETCH * power, _MAX_POWER)
            objective.append(guess.objective)
            gains.append(
                np.max(self.shapes @ (guess.by_bin - before.by_bin) / n_values)
            )
            logger.debug("    objective %.6g, gain %.2g", guess.objective, gains[-1])
            if converged := max(gains[-2:]) <= tol:
                break
        self.best = guess
        return History(
            objective=np.array(objective),
            log_likelihood=float(guess.by_bin.sum()),
            last_gain=gains[-1],
            converged=converged,
        )

    def rhythms(self) -> Rhythms:
        """Get the model that was learned."""
        return Rhythms(
            edges=self.data.edges,
            spectra=self.shapes * self.best.filtering,
            q=self.best.q,
            precisions=self.best.precisions / self.best.filtering[:, None, None],
        )

    def summary(self, step: int) -> Parameters:
        """Get the one uncoupled process of the same variance and memory over a step."""
        edges, rhythms = self.data.edges, self.rhythms()
        variances = rhythms.q.T @ (rhythms.spectra @ (2 * np.diff(edges)))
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

    def explained(self) -> float:
        """Get the share of the data that the smoothed currents explain."""
        # The residual is R Σ⁻¹ y.
        left = np.tensordot(self.best.noise, self.noises, 1) @ self.best.precisions
        covariances = self.data.covariances
        gained = np.einsum("bii->b", covariances - left @ covariances @ left.mT)
        return float(self.data.counts @ gained / self.data.total)
