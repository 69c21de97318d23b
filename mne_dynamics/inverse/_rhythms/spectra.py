"""The covariance of a recording in each of many narrow bins of frequency."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from ..._data.lines import FASTEST_RHYTHM, QuietSpectrum
from ..._data.spans import chunk_spans
from .._inputs.design import Piece
from .parameters import cosine_bins

# Sources show in little more than these components, however many sensors there are.
N_COMPONENTS = 110
_SEGMENT = 4.0  # s, which resolves the finest bins
# A bin is at least half a hertz and 6% of its frequency wide. Above the bands of
# narrow rhythms, 15% will do.
_MIN_WIDTH, _WIDTHS, _BROAD_FROM = 0.5, (0.06, 0.15), 45.0
_LINE_WINDOW, _LINE_DURATION = 1.0, 30.0  # s of a spectrum, and of the data in it
_LINE_RANK = 2  # a sinusoid has one pattern for each of two phases


@dataclass(frozen=True, kw_only=True)
class Spectra:
    """Means over the cosine coefficients of segments. No bin is empty."""

    edges: np.ndarray  # (n_bins + 1,), in cycles a sample
    counts: np.ndarray  # (n_bins,)
    covariances: np.ndarray  # (n_bins, m, m), of the first components
    powers: np.ndarray  # (n_bins, n_components)
    total: float  # the summed power of the data, with all that lies above the bins
    lines: np.ndarray  # in cycles a sample


def bin_edges(sfreq: float, top: float) -> np.ndarray:
    """Cut the frequencies up to ``top`` cycles a sample into bins."""
    freqs = [0.0]
    while freqs[-1] < top * sfreq:
        last = freqs[-1]
        freqs.append(last + max(_MIN_WIDTH, _WIDTHS[last > _BROAD_FROM] * last))
    return np.minimum(np.array(freqs) / sfreq, top)


def _find_lines(blocks: list[np.ndarray], sfreq: float) -> np.ndarray:
    size = min(round(_LINE_WINDOW * sfreq), max(map(len, blocks)) - 1)
    if size < 2:
        return np.empty(0)
    return QuietSpectrum(blocks, size).lines(FASTEST_RHYTHM / sfreq)


def find_hum(spectra: Spectra, sfreq: float) -> tuple[float, float]:
    """Give the share of the power in the strongest line, and its frequency."""
    edges, found = spectra.edges * sfreq, [(0.0, 0.0)]
    reach = 1 / _LINE_WINDOW  # the resolution at which the lines were found
    for freq in (spectra.lines * sfreq).tolist():
        near = (edges[:-1] < freq + reach) & (edges[1:] > freq - reach)
        summed = np.tensordot(spectra.counts * near, spectra.covariances, 1)
        power = np.linalg.eigvalsh(summed)[-_LINE_RANK:].sum()
        found.append((float(power / spectra.total), freq))
    return max(found)


def sum_spectra(
    pieces: Iterable[Piece], response: np.ndarray | None, sfreq: float, top: float
) -> Spectra:
    """Read data less their response in one pass, up to ``top`` cycles a sample."""
    edges, total = bin_edges(sfreq, top), 0.0
    counts, sums, powers = np.zeros(len(edges) - 1), np.zeros(0), np.zeros(0)
    first: list[np.ndarray] = []
    left = _LINE_DURATION * sfreq
    for piece in pieces:
        for span in chunk_spans([(0, len(piece.grid))], round(_SEGMENT * sfreq) + 2):
            data = piece.batch(*span).less(response).data
            if left > 0:
                first.append(data[:, : int(left / len(data)) + 1].copy())
                left -= first[-1][..., 0].size
            cosines = dct(data, axis=0, norm="ortho")
            m = min(N_COMPONENTS, cosines.shape[2])
            if not sums.size:
                sums = np.zeros((len(counts), m, m))
                powers = np.zeros((len(counts), cosines.shape[2]))
            # The constant holds any offset, or else what baseline correction left.
            total += float(np.sum(cosines[1:] ** 2))
            for k, part in enumerate(cosine_bins(edges, len(cosines))):
                x = cosines[max(part.start, 1) : part.stop].reshape(-1, len(powers.T))
                sums[k] += x[:, :m].T @ x[:, :m]
                powers[k] += np.einsum("ij,ij->j", x, x)
                counts[k] += len(x)
    if not (used := counts > 0).any() or not total:
        raise ValueError(
            "No unbroken stretch of the data is long enough to learn dynamics from. "
            "Check the BAD annotations, or lower decim."
        )
    return Spectra(
        edges=np.r_[0, edges[:-1][used][1:], top],
        counts=counts[used],
        covariances=sums[used] / counts[used, None, None],
        powers=powers[used] / counts[used, None],
        total=total,
        lines=_find_lines(first, sfreq),
    )
