"""A contrast between trials or subjects, and its sign flips under the null."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, orth


@dataclass(frozen=True)
class Contrast:
    """Weights of unit norm for trials or subjects, whose signs flip under the null.

    A flip leaves each observation its own noise, so conditions may differ in noise and
    in count. Flipped weights are made orthogonal to the nuisance again, so that they
    see neither its effects nor more noise than the true ones do.
    """

    weights: np.ndarray  # (n,)
    nuisance: np.ndarray  # (n, k), an orthonormal basis of the effects not tested

    def less_nuisance(self, data: np.ndarray) -> np.ndarray:
        """Remove the nuisance from (n, ...) data."""
        effects = np.tensordot(self.nuisance.T, data, 1)
        return data - np.tensordot(self.nuisance, effects, 1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw weights under the null, shape (count, n)."""
        signs = rng.choice([-1, 1], (count, len(self.weights)))
        drawn = self.less_nuisance((self.weights * signs).T).T
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True).clip(1e-6)


def linear_contrast(design: np.ndarray, weights: np.ndarray) -> Contrast:
    """Test a weighted sum of the coefficients of an (n, k) design."""
    each = weights @ np.linalg.pinv(design)
    nuisance = orth(design @ null_space(weights[None]))
    return Contrast(each / np.linalg.norm(each), nuisance)
