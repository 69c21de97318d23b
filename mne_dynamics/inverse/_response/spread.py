"""A filter whose parts are independent sources, as in a group and in format version 2.

Σ[a] = N[s] + Σ_r h[r, a] C diag(g[r]) C'        x = Σ_r h[r, a] diag(g[r]) C' p
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._data.spans import chunk_spans
from ..._utils.linalg import invert, quadratic
from .._inputs.head import Rows, sensor_covariances
from .filter import Filter

_ATOMS_AT_ONCE = 64  # which bounds the memory of their covariances


@dataclass(frozen=True, kw_only=True)
class SpreadFilter(Filter):
    """Each part has a variance at every source, and leaves their courses free."""

    def covariances(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Give some atoms at a time, with their Σ."""
        parts = sensor_covariances(self.head.fields(self.m), self.variances)
        for span in chunk_spans([(0, len(self.wiener_gain))], _ATOMS_AT_ONCE):
            atoms = slice(*span)
            matrices = np.tensordot(self.gammas[:, atoms].T, parts, 1)
            yield atoms, matrices + self.noise[self.frame.bands[atoms]]

    def score(
        self, coefficients: np.ndarray, ratios: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Compute p for (n, n_atoms, m) coefficients. Only slopes have other ratios."""
        columns = coefficients.transpose(1, 2, 0)
        scores = [np.linalg.solve(c, columns[atoms]) for atoms, c in self.covariances()]
        return np.vstack(scores).transpose(2, 0, 1)

    def part_rows(self, scores: np.ndarray, rows: Rows) -> np.ndarray:
        """Sum the parts' currents for (n_atoms, m) pulls, shape (n_rows, n_lags)."""
        seen = rows.covariances(self.m)
        found = np.zeros((len(seen), self.frame.atoms.shape[1]))
        for g, h in zip(self.variances[:, rows.owners], self.gammas, strict=True):
            course = self.frame.to_cosines(h[:, None] * scores)
            found[g > 0] += g[g > 0, None] * (seen[g > 0] @ course.T)
        return self.frame.from_cosines(found.T).T

    def parts_at_sensors(self, scores: np.ndarray) -> np.ndarray:
        """Sum their fields for (n, n_atoms, m) pulls, in all whitened components."""
        size = len(self.head.gain)
        parts = sensor_covariances(self.head.fields(size), self.variances)
        found = np.zeros((*scores.shape[:2], size))
        for part, h in zip(parts, self.gammas, strict=True):
            found += h[:, None] * scores @ part[: self.m]
        return self.frame.synthesize(found)

    def part_sums(self, rows: Rows) -> np.ndarray:
        """Get each part's covariance of the summed rows with the data."""
        seen = rows.covariances(self.m)
        sums = [rows.total(g[rows.owners, None] * seen) for g in self.variances]
        return np.reshape(sums, (len(sums), *rows.total(seen).shape))

    def part_errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Get the variances of what they miss and of their noise, (n_rows, n_atoms).

        For a row's covariance c with the data, the noise is c'Σ⁻¹NΣ⁻¹c. What is missed
        is the prior variance less c'Σ⁻¹c, less that noise.
        """
        g = self.variances[:, rows.owners]
        missed = (g * rows.variances()).T @ self.gammas
        noise, used = np.zeros_like(missed), g.any(axis=0)
        seen, g = rows.covariances(self.m)[used], g[:, used]
        for atoms, covariances in self.covariances():
            for a, precision in enumerate(invert(covariances), atoms.start):
                covariance = (self.gammas[:, a] @ g)[:, None] * seen
                gain = covariance @ precision
                noise[used, a] = quadratic(gain, self.noise[self.frame.bands[a]])
                missed[used, a] -= np.vecdot(gain, covariance)
        return missed - noise, noise
