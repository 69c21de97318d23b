"""A contrast between trials or subjects, and its sign flips under the null."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, orth


@dataclass(frozen=True)
class Contrast:
    """Weights of unit norm for trials or people, and how they change under the null.

    Changed weights are made orthogonal to the nuisance again, so that they see neither
    its effects nor more noise than the true ones do.
    """

    weights: np.ndarray  # (n,)
    nuisance: np.ndarray  # (n, k), an orthonormal basis of the effects not tested
    shuffle: bool = False  # or else signs are flipped

    def less_nuisance(self, data: np.ndarray) -> np.ndarray:
        """Remove the nuisance from (n, ...) data."""
        effects = np.tensordot(self.nuisance.T, data, 1)
        return data - np.tensordot(self.nuisance, effects, 1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw weights under the null, shape (count, n)."""
        drawn = np.tile(self.weights, (count, 1))
        if self.shuffle:
            return rng.permuted(drawn, axis=1)
        drawn = self.less_nuisance((drawn * rng.choice([-1, 1], drawn.shape)).T).T
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True).clip(1e-6)


def linear_contrast(design: np.ndarray, weights: np.ndarray) -> Contrast:
    """Test a weighted sum of the coefficients of an (n, k) design."""
    each = weights @ np.linalg.pinv(design)
    nuisance = orth(design @ null_space(weights[None]))
    return Contrast(each / np.linalg.norm(each), nuisance)
