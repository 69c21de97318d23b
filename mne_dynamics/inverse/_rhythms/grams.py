"""Each source's F'F, kept so that one product serves all processes in a step of EM."""

import numpy as np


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
