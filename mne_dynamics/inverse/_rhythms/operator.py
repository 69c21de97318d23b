"""The steady-state Kalman smoother of the rhythms, which is a Wiener filter.

In the bin b of a cosine transform, where the data have the covariance Σ[b],

    x = (Σ_k s[k, b] diag(q[k]) C' + J diag(h[b]) F) Σ[b]⁻¹ y

so a row costs the same as in any linear inverse, and needs no other row. The second
term is that of an evoked response, and may be empty.

The background's prior would shrink a response that is weak in one trial. So each of its
components becomes a process of its own, with its currents J, its topography F and a
spectrum h: that of its time course while it lasts, times the number of trials. A trial
then passes with about the gain that the average had, whatever its timing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.fft import dct, idct, irfft, rfft

from ..._data.spans import Span, chunk_spans
from ..._utils.linalg import invert, quadratic
from .._inputs.design import Piece
from .._inputs.head import Head, Rows
from .._response.filter import ComponentFilter
from .._response.search import MAX_COMPONENTS
from .causal import MAX_MEMORY, CausalWiener
from .parameters import Rhythms, cosine_bins

# The width of the Gaussian lag window, in s. Detail in a spectrum would make the filter
# ring, and the power of short trials change toward their edges.
_MEMORY = 0.05

# Long data are filtered in blocks, with margins in which the filter has died away.
# Blocks start where the span does, so the times asked for do not change the result.
_BLOCK = 6.0  # s
_ROWS_AT_ONCE = 512
_NEGLIGIBLE = 1e-6  # the share of the estimates' variance that a stream may leave out


@dataclass(frozen=True)
class EvokedProcess:
    """Patterns of currents with a spectrum each."""

    currents: np.ndarray  # (n_states, n_patterns), J
    topographies: np.ndarray  # (n_patterns, m), F
    spectra: np.ndarray  # (n_patterns, n_bins), h


def _components(
    head: Head, response: Any, n_conditions: int, m: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give J, F and the time courses, shape (n_conditions, n_lags, n_patterns)."""
    prior = getattr(response, "filter", None)
    if isinstance(prior, ComponentFilter):
        topographies = prior.currents @ head.gain[:m].T
        topographies[:, : prior.m] = prior.topographies
        return prior.currents.T, topographies, prior.time_courses(response.scores)
    # The priors of older files have no components, so take the principal ones.
    at_sensors = response.at_sensors()[:, :m]
    basis = np.linalg.svd(at_sensors, full_matrices=False)[0][:, :MAX_COMPONENTS]
    courses = basis.reshape(n_conditions, -1, basis.shape[1])
    each = zip(np.eye(n_conditions), courses, strict=True)
    currents = np.sum([response.mean(w, Rows(head)) @ b for w, b in each], axis=0)
    return currents, basis.T @ at_sensors, courses


def evoked_process(
    head: Head, rhythms: Rhythms, response: Any, counts: np.ndarray, sfreq: float
) -> EvokedProcess:
    """Describe a fitted response, whose conditions have ``counts`` trials."""
    currents, topographies, courses = _components(
        head, response, len(counts), rhythms.m
    )
    n_lags = courses.shape[1]
    periodograms = np.tensordot(counts, abs(rfft(courses, 2 * n_lags, axis=1)) ** 2, 1)
    lags = np.arange(n_lags)
    window = np.where(lags, 2, 1) * np.exp(-0.5 * (lags / (_MEMORY * sfreq)) ** 2)
    products = window * irfft(periodograms.T)[:, :n_lags]
    # A time course b lasts for (Σ b²)² / Σ b⁴ samples.
    squares = np.tensordot(counts, courses**2, 1)
    rates = np.sum(squares**2, axis=0) / (squares.sum(axis=0) ** 2).clip(1e-300)
    spectra = rates[:, None] * products @ rhythms.cosines(lags) / rhythms.widths()
    # One that is nowhere above the noise of the average would only add that noise.
    ratios = spectra * quadratic(topographies, rhythms.precisions).T
    kept = ratios.max(axis=1) > 1
    return EvokedProcess(currents[:, kept], topographies[kept], spectra[kept].clip(0))


class SteadyVariance:
    """The variances of some rows under the background, far from any edge."""

    def __init__(self, operator: "WienerFilter", rows: Rows) -> None:
        rhythms, seen = operator.rhythms, rows.covariances(operator.m)
        densities = rhythms.spectra.T @ rhythms.q[:, rows.owners]
        patterns, widths = rows(operator.evoked.currents), rhythms.widths()
        self._null = np.zeros(len(seen))
        self._error = widths @ densities * rows.variances()
        for b, covariance in enumerate(invert(rhythms.precisions)):
            cross = densities[b, :, None] * seen
            evoked = patterns * operator.evoked.spectra[:, b] @ operator.topographies
            gain = (cross + evoked) @ operator.precisions[b]
            self._null += widths[b] * quadratic(gain, covariance)
            self._error -= 2 * widths[b] * np.vecdot(gain, cross)

    def null(self) -> np.ndarray:
        """Get the variance of the estimate itself when no stimulus acts."""
        return self._null

    def steady(self) -> np.ndarray:
        """Get the variance of its error."""
        return np.maximum(self._error + self._null, 0)

    def posterior(self, n_times: int, steps: np.ndarray) -> np.ndarray:
        """Get that at some steps, shape (n_rows, n_steps)."""
        return np.outer(self.steady(), np.ones(len(steps)))


class WienerFilter:
    """The operator of a stationary model."""

    decim = 1

    def __init__(
        self,
        head: Head,
        rhythms: Rhythms,
        sfreq: float,
        evoked: EvokedProcess | None = None,
    ) -> None:
        self.head, self.rhythms, self.sfreq, self.m = head, rhythms, sfreq, rhythms.m
        none = head.gain[:0].T, head.gain[: self.m, :0].T, rhythms.spectra[:0]
        self.evoked = evoked or EvokedProcess(*none)
        self.topographies = self.evoked.topographies

    @cached_property
    def precisions(self) -> np.ndarray:
        """Σ⁻¹ in each bin, by Woodbury's identity."""
        scaled = np.sqrt(self.evoked.spectra.T[..., None]) * self.topographies
        duals = scaled @ self.rhythms.precisions
        inner = duals @ scaled.mT + np.eye(len(self.topographies))
        return self.rhythms.precisions - duals.mT @ np.linalg.solve(inner, duals)

    @cached_property
    def _at_sensors(self) -> np.ndarray:
        """The covariance of all components with the first m, for each process."""
        return np.array([self.head.sensor_cov(q)[:, : self.m] for q in self.rhythms.q])

    def _scores(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Get Σ⁻¹y as (m, n_segments, n_cosines), and the bin of each cosine."""
        bins = cosine_bins(self.rhythms.edges, len(data))
        scores = dct(data[..., : self.m], axis=0, norm="ortho")[: bins[-1].stop]
        for part, precision in zip(bins, self.precisions, strict=True):
            scores[part] = np.tensordot(scores[part], precision, 1)
        which = np.repeat(range(len(bins)), [part.stop - part.start for part in bins])
        return np.ascontiguousarray(scores.T), which

    def blocks(
        self, piece: Piece, response: np.ndarray | None, span: Span, rows: Rows | None
    ) -> Iterator[np.ndarray]:
        """Give some rows, or else the sensors, as (n_rows, n_segments, n_steps)."""
        head, q = self.head, self.rhythms.q
        if rows is None:
            patterns, seen = head.gain @ self.evoked.currents, self._at_sensors
        else:
            patterns, seen = rows(self.evoked.currents), rows.covariances(self.m)
        block, margin = (max(round(s * self.sfreq), 1) for s in (_BLOCK, MAX_MEMORY))
        for start in range(span[0] - span[0] % block, span[1], block):
            first = max(start - margin, 0)
            last = min(start + block + margin, len(piece.grid))
            kept = slice(
                max(start, span[0]) - first, min(start + block, span[1]) - first
            )
            scores, which = self._scores(piece.batch(first, last).less(response).data)
            spectra = self.rhythms.spectra[:, which]
            courses = np.tensordot(self.topographies, scores, 1)
            courses *= self.evoked.spectra[:, None, which]
            result = np.empty((len(patterns), piece.n_segments, kept.stop - kept.start))
            for a, b in chunk_spans([(0, len(result))], _ROWS_AT_ONCE):
                if rows is None:
                    each = scores * spectra[:, None, None]
                    cosines = np.tensordot(seen[:, a:b], each, ((0, 2), (0, 1)))
                else:
                    cosines = np.tensordot(seen[a:b], scores, 1)
                    cosines *= (q[:, rows.owners[a:b]].T @ spectra)[:, None]
                if len(courses):
                    cosines += np.tensordot(patterns[a:b], courses, 1)
                series = idct(cosines, n=last - first, norm="ortho", overwrite_x=True)
                result[a:b] = series[..., kept]
            yield result

    def variance(self, rows: Rows) -> SteadyVariance:
        """Get the uncertainty of some rows."""
        return SteadyVariance(self, rows)

    def causal(self, rows: Rows, lag: int) -> CausalWiener:
        """Get the filter of some rows that sees only ``lag`` samples ahead."""
        # Every row is a sum of the processes' s[k] Σ⁻¹y, and of the evoked courses.
        seen, evoked = rows.covariances(self.m), self.evoked
        readout = np.hstack(
            [*(self.rhythms.q[:, rows.owners, None] * seen), rows(evoked.currents)]
        )
        cross = np.array(
            [
                np.vstack(
                    [
                        np.kron(s[:, None], np.eye(self.m)),
                        h[:, None] * self.topographies,
                    ]
                )
                for s, h in zip(self.rhythms.spectra.T, evoked.spectra.T, strict=True)
            ]
        )
        if len(readout) < cross.shape[1]:
            # Neighbouring sources are much alike, so a few combinations hold them all.
            cross = readout @ cross
            readout, reduction = _principal_rows(cross, self.precisions)
            cross = reduction @ cross
        return CausalWiener(self, cross @ self.precisions, lag, readout)


def _principal_rows(
    cross: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the matrices from and to the principal components of some estimates.

    ``cross`` has their covariances with the data. All bins and all rows count alike.
    """
    gains = cross @ precisions
    gains /= np.einsum("bij,bij->b", gains, cross)[:, None, None]
    covariance = np.tensordot(gains, cross, ((0, 2), (0, 2)))
    scales = np.sqrt(covariance.diagonal().clip(1e-300))[:, None]
    values, vectors = np.linalg.eigh(covariance / scales / scales.T)
    basis = vectors[:, values.cumsum() > _NEGLIGIBLE * values.sum()]
    return scales * basis, (basis / scales).T
