"""The steady smoother of a background of rhythms, which is a Wiener filter.

For the source i with the prior spectrum v[i, b], in the bin b of a cosine transform,

    x_i = v[i, b] C_i' Σ[b]⁻¹ y

so a row costs the same as in any linear inverse, and needs no other row.
"""

from collections.abc import Iterator

import numpy as np
from scipy.fft import dct, idct

from ..._data.spans import Span, chunk_spans
from ..._utils.linalg import quadratic
from .._data.design import Piece
from .._data.head import Head, Rows
from .parameters import Rhythms, cosine_bins

# Long data are filtered in blocks, with margins in which the filter has died away.
# Blocks start where the span does, so the times asked for do not change the result.
_BLOCK, _MARGIN = 6.0, 1.0  # s
_ROWS_AT_ONCE = 512


class SteadyVariance:
    """The variances of some rows, far from any edge."""

    def __init__(self, rhythms: Rhythms, rows: Rows) -> None:
        seen = rows.covariances(rhythms.precisions.shape[1])
        densities = rhythms.densities(rows.owners).T
        shares = 2 * np.diff(rhythms.edges)
        # The estimate's own variance is Σ_b share[b] v² C' Σ⁻¹ C.
        each = np.array([quadratic(seen, matrix) for matrix in rhythms.precisions])
        self._null = shares @ (densities**2 * each)
        self._steady = np.maximum(shares @ densities * rows.variances() - self._null, 0)

    def null(self) -> np.ndarray:
        """Get the variance of the estimate itself when no stimulus acts."""
        return self._null

    def posterior(self, n_times: int, steps: np.ndarray) -> np.ndarray:
        """Get the posterior variance at some steps, shape (n_rows, n_steps)."""
        return np.outer(self._steady, np.ones(len(steps)))


class RhythmicBackground:
    """The Wiener filter of learned rhythms."""

    def __init__(self, head: Head, rhythms: Rhythms, sfreq: float) -> None:
        self.head, self.rhythms, self.m = head, rhythms, rhythms.precisions.shape[1]
        self.block, self.margin = (max(round(s * sfreq), 1) for s in (_BLOCK, _MARGIN))
        self._covariances: dict[Rows | None, np.ndarray] = {}

    def _seen(self, rows: Rows | None) -> np.ndarray:
        """Get the covariance of rows, or of each process's fields, with the data."""
        if rows not in self._covariances:
            if rows is None:
                gain, q = self.head.gain, self.rhythms.q
                seen = np.array(
                    [gain @ self.head.cover(v, gain[: self.m].T) for v in q]
                )
            else:
                seen = rows.covariances(self.m)
            self._covariances[rows] = seen
        return self._covariances[rows]

    def _filter(self, data: np.ndarray, rows: Rows | None, kept: slice) -> np.ndarray:
        """Filter (n_steps, n_segments, n_components) data."""
        rhythms, (n_steps, n_segments, _) = self.rhythms, data.shape
        bins = cosine_bins(rhythms.edges, n_steps)
        pulls = dct(data[..., : self.m], axis=0, norm="ortho")[: bins[-1].stop]
        for part, precision in zip(bins, rhythms.precisions, strict=True):
            pulls[part] = (pulls[part].reshape(-1, self.m) @ precision).reshape(
                pulls[part].shape
            )
        which = np.repeat(range(len(bins)), [part.stop - part.start for part in bins])
        spectra, seen = rhythms.spectra[:, which], self._seen(rows)
        pulls = np.ascontiguousarray(pulls.T)
        if rows is None:
            fields = sum(
                np.tensordot(c, pulls * s, 1)
                for c, s in zip(seen, spectra, strict=True)
            )
            return idct(fields, n=n_steps, norm="ortho")[..., kept]
        result = np.empty((len(seen), n_segments, kept.stop - kept.start))
        for a, b in chunk_spans([(0, len(seen))], _ROWS_AT_ONCE):
            cosines = np.tensordot(seen[a:b], pulls, 1)
            cosines *= (rhythms.q[:, rows.owners[a:b]].T @ spectra)[:, None]
            result[a:b] = idct(cosines, n=n_steps, norm="ortho", overwrite_x=True)[
                ..., kept
            ]
        return result

    def blocks(
        self, piece: Piece, response: np.ndarray | None, span: Span, rows: Rows | None
    ) -> Iterator[np.ndarray]:
        """Give some rows, or else the fields, as (n_rows, n_segments, n_steps)."""
        n_steps = len(piece.grid)
        for start in range(span[0] - span[0] % self.block, span[1], self.block):
            first = max(start - self.margin, 0)
            last = min(start + self.block + self.margin, n_steps)
            data = piece.batch(first, last).less(response).data
            stop = min(start + self.block, span[1])
            yield self._filter(
                data, rows, slice(max(start, span[0]) - first, stop - first)
            )

    def variance(self, rows: Rows) -> SteadyVariance:
        """Get the uncertainty of some rows."""
        return SteadyVariance(self.rhythms, rows)
