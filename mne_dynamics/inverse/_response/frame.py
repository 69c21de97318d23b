"""A frame that is local in time and frequency.

The cosine transform of a window is cut into overlapping octaves, whose squared tapers
sum to 1, and each is transformed back at the lowest rate that holds it. With atoms φ
of unit norm and weights w, any series y in the band is Σ w φ φ'y. The frame is
redundant, and w is the share of a degree of freedom that an atom counts for.

A response that starts within the data has sines in place of the cosines. They are zero
at its start, so the estimate does not jump there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, dst, idct

_ANCHOR = 10.0  # Hz, the centre of one octave, so that alpha has a band to itself
_SLOWEST = 1.4  # half cycles in the window, below which all is one band
_NARROWEST, _GROWTH = 2, 3  # of basis functions: a width in atoms, and the next's ratio


def _waves(x: np.ndarray, n: int, axis: int, sines: bool) -> np.ndarray:
    """Sum the first waves of a window of n samples, with the weights x."""
    if sines:
        return dst(x, 4, n, axis, norm="ortho")
    return idct(x, 2, n, axis, norm="ortho")


@dataclass(frozen=True, kw_only=True)
class Frame:
    """The atoms for a window."""

    n_lags: int
    atoms: np.ndarray  # (n_atoms, n_cosines)
    weights: np.ndarray  # (n_atoms,)
    bands: np.ndarray  # (n_atoms,), ascending
    sines: bool

    @property
    def members(self) -> np.ndarray:
        """The weight of each atom in each band, shape (n_bands, n_atoms)."""
        return (np.arange(self.bands[-1] + 1)[:, None] == self.bands) * self.weights

    def band_means(self, values: np.ndarray) -> np.ndarray:
        """Average (..., n_atoms) values in each band."""
        return values @ self.members.T / self.members.sum(axis=1)

    def by_band(self, coefficients: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Multiply (..., n_atoms, m) rows by the (m, m) matrix of each one's band."""
        result = np.empty_like(coefficients)
        for band, matrix in enumerate(matrices):
            atoms = self.bands == band
            result[..., atoms, :] = coefficients[..., atoms, :] @ matrix
        return result

    def by_atom(self, values: np.ndarray) -> np.ndarray:
        """Average (..., n_cosines or 1) values under each atom."""
        squares = self.atoms**2
        return np.broadcast_to(values, (*values.shape[:-1], len(squares.T))) @ squares.T

    def analyze(self, data: np.ndarray) -> np.ndarray:
        """Take (..., n_lags, n) series to (..., n_atoms, n) coefficients."""
        transform, kind = (dst, 4) if self.sines else (dct, 2)
        cosines = transform(data, kind, axis=-2, norm="ortho")
        return self.atoms @ cosines[..., : self.atoms.shape[1], :]

    def synthesize(self, coefficients: np.ndarray) -> np.ndarray:
        """Go back from coefficients to series."""
        return self.from_cosines(self.to_cosines(coefficients))

    def to_cosines(self, coefficients: np.ndarray) -> np.ndarray:
        """Go half of that way, to the fewest values: (..., n_cosines, n)."""
        return self.atoms.T * self.weights @ coefficients

    def from_cosines(self, cosines: np.ndarray) -> np.ndarray:
        """Go the rest of it."""
        return _waves(cosines, self.n_lags, -2, self.sines)

    def shares(self) -> np.ndarray:
        """Get the share of each atom in the variance at each lag, (n_atoms, n_lags)."""
        waves = _waves(self.atoms, self.n_lags, -1, self.sines)
        return self.weights[:, None] * waves**2

    def variance_basis(self) -> np.ndarray:
        """Make (n, n_atoms) raised cosines in each band, from brief to constant."""
        rows = []
        for band, n in enumerate(np.bincount(self.bands).tolist()):
            width, shapes = _NARROWEST, [np.ones((1, n))]
            while width < n:
                centers = np.arange((n - 1) % width / 2, n, width)[:, None]
                distance = np.minimum(abs(np.arange(n) - centers) / width, 1)
                shapes.append((1 + np.cos(np.pi * distance)) / 2)
                width *= _GROWTH
            rows.append(np.zeros((sum(map(len, shapes)), len(self.bands))))
            rows[-1][:, self.bands == band] = np.vstack(shapes)
        return np.vstack(rows)


def gaussian_peaks(n_lags: int, narrowest: float) -> np.ndarray:
    """Make Gaussian time courses at all latencies, shape (n_peaks, n_lags).

    Widths double from ``narrowest`` samples, and peaks lie one width apart.
    """
    lags, rows, width = np.arange(n_lags), list[np.ndarray](), narrowest
    while not rows or width < n_lags / 3:
        centers = np.arange(0, n_lags, width)[:, None]
        rows.append(np.exp(-0.5 * np.minimum(((lags - centers) / width) ** 2, 100)))
        width *= 2
    return np.vstack(rows)


def make_frame(n_lags: int, n_cosines: int, sfreq: float, sines: bool) -> Frame:
    """Make the frame of a window's first cosines."""
    anchor, index = 2 * _ANCHOR * n_lags / sfreq, np.arange(n_cosines)
    lowest = anchor * 2 ** np.ceil(np.log2(_SLOWEST / anchor))
    # The last centre lies well within the band, and its taper is flat above it.
    n_octaves = max(int(np.log2(n_cosines / lowest) + 0.2), 0) + 1
    position = np.where(
        index < lowest, index / lowest, 1 + np.log2(np.maximum(index / lowest, 1))
    )
    rows = []
    for band in range(n_octaves + 1):
        distance = abs(np.minimum(position, n_octaves) - band)
        taper = np.cos(np.pi / 2 * distance) * (distance < 1 - 1e-9)
        if taper.any():
            tapered = np.diag(taper)[: np.flatnonzero(taper)[-1] + 1]
            rows.append(_waves(tapered, len(tapered), 0, sines))
    atoms = np.vstack(rows)
    weights = np.sum(atoms**2, axis=1)
    return Frame(
        n_lags=n_lags,
        sines=sines,
        atoms=atoms / np.sqrt(np.maximum(weights, 1e-300))[:, None],
        weights=weights,
        bands=np.repeat(range(len(rows)), [len(part) for part in rows]),
    )
