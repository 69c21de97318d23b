"""The transition matrix, a combination of kernels of cortical distance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import eigsh

from ..._data.cortex import source_distances
from ..._utils.checks import check_number, check_option
from ..._utils.linalg import one_thread
from .._inputs.head import Head

# Kernels end at this many times the longest length scale.
REACH = 3.0
# Learning aims at a spectral radius no larger than this.
MAX_RADIUS = 0.998
_AUTO_SCALES = (0.4, 0.8)  # times the spacing of the sources


@dataclass
class Kernels:
    """The identity and exponentials of distance, orthonormal under tr(A'B) / n.

    The exponentials are orthogonal to the identity, so they have no diagonal, and
    ``alpha[0]`` is each source's own autoregressive coefficient.
    """

    distances: sparse.csr_array  # between different sources
    scales: np.ndarray  # (n_scales,)
    weights: np.ndarray  # (n_scales, n_scales), exponentials to orthonormal kernels

    def profile(self, alpha: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Evaluate the coupling between two different sources at each distance."""
        return np.exp(-distance[:, None] / self.scales) @ (self.weights @ alpha[1:])

    def coupling(self, alpha: np.ndarray) -> sparse.csr_array:
        """Build the off-diagonal part of the transition matrix."""
        matrix = self.distances.copy()
        matrix.data = self.profile(alpha, matrix.data)
        matrix.eliminate_zeros()
        return matrix

    def matrix(self, alpha: np.ndarray) -> sparse.csr_array:
        """Build the transition matrix."""
        identity = sparse.eye_array(self.distances.shape[0], format="csr")
        return self.coupling(alpha) + alpha[0] * identity

    def members(self) -> list[sparse.csr_array]:
        """List the orthonormal kernels, the identity first."""
        return [self.matrix(alpha) for alpha in np.eye(len(self.scales) + 1)]

    def extremes(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the transition matrix's lowest and highest eigenvalue and vector."""
        coupling = self.coupling(alpha)
        size = coupling.shape[0]
        if not coupling.nnz:
            values, vectors = np.zeros(2), np.eye(size, 1)[:, [0, 0]]
        elif size < 200:
            values, vectors = np.linalg.eigh(coupling.toarray())
        else:
            start = np.random.default_rng(0).standard_normal(size)
            with one_thread():
                values, vectors = eigsh(coupling, 2, which="BE", v0=start, tol=1e-5)
        return alpha[0] + values[[0, -1]], vectors[:, [0, -1]]

    def radius(self, alpha: np.ndarray) -> float:
        """Compute the spectral radius of the transition matrix."""
        return float(np.abs(self.extremes(alpha)[0]).max())


@dataclass(kw_only=True)
class CoupledHead(Head):
    """A head that knows which of its sources are neighbours."""

    kernels: Kernels


class StableSet:
    """The alphas of a stable transition matrix, which form a convex set.

    Each eigenvector that has been seen to leave it gives a linear bound.
    """

    def __init__(self, kernels: Kernels) -> None:
        self.kernels, self.members = kernels, kernels.members()
        self.bounds = np.eye(len(self.members))[:1] * [[1], [-1]]

    def nearest(self, alpha: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Project alpha on the set, in the norm of a positive semidefinite matrix."""
        values, vectors = np.linalg.eigh(metric)
        keep = values > 1e-10 * values[-1]
        root = vectors[:, keep] / np.sqrt(values[keep] / values[-1])
        for _ in range(8):
            # The shortest vector within linear bounds (Lawson and Hanson, ch. 23).
            system = np.vstack(
                [(-self.bounds @ root).T, self.bounds @ alpha - MAX_RADIUS]
            )
            target = np.eye(len(system))[-1]
            rest = system @ nnls(system, target)[0] - target
            found = alpha - root @ rest[:-1] / rest[-1]
            ends, vectors = self.kernels.extremes(found)
            radius = np.abs(ends).max()
            if radius < MAX_RADIUS + (1 - MAX_RADIUS) / 2:
                return found
            worst = np.abs(ends).argmax()
            vector = vectors[:, worst]
            bound = np.array([vector @ (member @ vector) for member in self.members])
            self.bounds = np.vstack([self.bounds, np.sign(ends[worst]) * bound])
        return found * MAX_RADIUS / radius


def make_kernels(distances: sparse.csr_array, scales: np.ndarray) -> Kernels:
    """Orthonormalise the exponentials in order; a redundant one becomes zero."""
    values = np.exp(-distances.data[:, None] / scales) / np.sqrt(distances.shape[0])
    weights = np.eye(len(scales))
    for k in range(len(scales)):
        before = np.linalg.norm(values[:, k])
        weights[:, k] -= weights[:, :k] @ ((values @ weights[:, :k]).T @ values[:, k])
        norm = np.linalg.norm(values @ weights[:, k])
        weights[:, k] *= 1 / norm if norm > 1e-6 * before else 0
    return Kernels(distances, scales, weights)


def spread(matrix: sparse.csr_array, states: np.ndarray) -> np.ndarray:
    """Apply a matrix over sources to each orientation of (n_states, ...) states."""
    return (matrix @ states.reshape(matrix.shape[0], -1)).reshape(states.shape)


def couple(head: Head, src: Any, length_scales: Any) -> CoupledHead:
    """Give a head the kernels of distance in ``src``. With None they join nothing."""
    if isinstance(length_scales, str):
        check_option("length_scales", length_scales, ("auto",))
        scales = head.spacing * np.array(_AUTO_SCALES)
    else:
        name, given = "length_scales (in metres)", np.ravel(length_scales).tolist()
        scales = np.array([check_number(name, s, 0, 0.1, strict=True) for s in given])
    if src is None:
        distances = sparse.csr_array((len(head.depth),) * 2)
    else:
        distances = source_distances(src, REACH * scales.max(initial=0))
    return CoupledHead(**vars(head), kernels=make_kernels(distances, scales))
