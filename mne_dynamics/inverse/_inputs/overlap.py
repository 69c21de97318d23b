"""Separating responses that overlap, by regression on the lags of their stimuli."""

import numpy as np
from scipy import sparse
from scipy.fft import idct
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dtrtri

# Strictly periodic stimuli leave part of the answer open, which a ridge of this share
# of a condition's count sets to zero.
_RIDGE = 1e-3
_DENSE = 0.1  # the share of a design's entries from which dense products are faster


class Overlap:
    """The sums D'D and D'y, for a design D with a column for each condition's lag."""

    def __init__(self, n_conditions: int, n_lags: int, n_components: int) -> None:
        self.shape = n_conditions, n_lags, n_components
        self.gram = sparse.csr_array((n_conditions * n_lags,) * 2)
        self.cross = np.zeros((n_conditions * n_lags, n_components))

    def add(self, design: sparse.csr_array, data: np.ndarray) -> None:
        """Add (n_samples, n_components) data."""
        dense = design.nnz > _DENSE * np.prod(design.shape)
        design = design.toarray() if dense else design
        self.gram = self.gram + sparse.csr_array(design.T @ design)
        self.cross += design.T @ data

    def __add__(self, other: "Overlap") -> "Overlap":
        both = Overlap(*self.shape)
        both.gram, both.cross = self.gram + other.gram, self.cross + other.cross
        return both

    def counts(self) -> np.ndarray:
        """Count the events of each condition that a lag has, on average."""
        return self.gram.diagonal().reshape(self.shape[:2]).mean(axis=1)

    def solve(self, n_cosines: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the responses within their first cosines Ψ: Ψ (Ψ'D'DΨ)⁻¹ Ψ'D'y.

        Also gives the variance of each condition's cosines, for noise of variance 1,
        and the precision that each would have if it were the only unknown.
        """
        (n_conditions, n_lags, _), counts = self.shape, self.counts()
        cosines = idct(np.eye(n_lags, n_cosines), axis=0, norm="ortho")

        def reduce(columns: np.ndarray) -> np.ndarray:
            by_condition = cosines.T @ columns.reshape(n_conditions, n_lags, -1)
            return by_condition.reshape(n_conditions * n_cosines, -1)

        gram = np.empty((n_conditions * n_cosines,) * 2, order="F")
        for c, part in enumerate(np.hsplit(gram, n_conditions)):
            part[:] = reduce(self.gram[c * n_lags : (c + 1) * n_lags].T @ cosines)
        ridge = _RIDGE * np.repeat(np.maximum(counts, 1), n_cosines)
        gram[np.diag_indices_from(gram)] += ridge
        alone = gram.diagonal().reshape(n_conditions, n_cosines).copy()
        factor = cho_factor(gram, overwrite_a=True)
        found = cho_solve(factor, reduce(self.cross)).reshape(
            n_conditions, n_cosines, -1
        )
        root = dtrtri(factor[0], overwrite_c=True)[0]
        variances = np.array([row[k:] @ row[k:] for k, row in enumerate(root)])
        return cosines @ found, variances.reshape(alone.shape), alone
