"""The sources that a component of the response could be.

A candidate is a point or a patch, alone or with its mirror image in the other
hemisphere. It has a moment μ ~ N(0, I) of three values, and the field F'μ. Fields have
unit power, so that no depth is favoured.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._inputs.head import Head
from .sensors import WEAKEST

PATCH = 0.015  # m, the standard deviation of a patch's current around its centre
# Patches lie this far apart, as do the points that a search tries.
_STEP = 0.008
MIRROR = np.array([-1.0, 1.0, 1.0])


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """Each is one or two shapes. The last shape is empty, and stands for no second."""

    shapes: sparse.csr_array  # (n_shapes, n_sources), the share of a moment at each
    cells: sparse.csr_array  # likewise, the sources for which its centre stands
    nets: np.ndarray  # (n_shapes, 3, 3), from its moment to its summed current
    right: np.ndarray  # (n_sources,), whether each lies right of the midplane
    members: np.ndarray  # (n, 2), the shape on the right, or the only one, comes first
    axes: np.ndarray  # (n_sources, n_ori, 3), from a moment to a source's states
    scales: np.ndarray  # (n,), the A·m for which a unit of μ stands
    fields: np.ndarray  # (n, 3, m), F
    log_prior: np.ndarray  # (n,)
    coarse: np.ndarray  # the candidates that a search tries

    @cached_property
    def coarse_fields(self) -> np.ndarray:
        """Their fields as (3, m, n), in single precision, which will do for ranking."""
        fields = self.fields[self.coarse].transpose(1, 2, 0)
        return np.ascontiguousarray(fields, np.float32)

    @property
    def paired(self) -> np.ndarray:
        """Whether each has a mirror image."""
        return self.members[:, 1] < len(self.nets) - 1

    def _by_shape(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        summed = np.zeros((len(self.nets), *first.shape[1:]))
        np.add.at(summed, self.members[:, 0], first)
        np.add.at(summed, self.members[:, 1], second)
        return summed

    def states(self, moments: np.ndarray) -> np.ndarray:
        """Sum the currents of (n, 3) moments μ, shape (n_sources, n_ori)."""
        moments = moments * self.scales[:, None]
        spread = self.shapes.T @ self._by_shape(moments, moments * MIRROR)
        return np.matvec(self.axes, spread)

    def powers(self, seconds: np.ndarray) -> np.ndarray:
        """Sum each source's mean square, for (n, 3, 3) second moments of μ."""
        seconds = seconds * self.scales[:, None, None] ** 2
        summed = self._by_shape(seconds, seconds * np.outer(MIRROR, MIRROR))
        spread = (self.shapes.power(2).T @ summed.reshape(-1, 9)).reshape(-1, 3, 3)
        return np.sum(self.axes @ spread * self.axes, axis=(1, 2))

    def by_side(
        self, probabilities: np.ndarray, moments: np.ndarray, seconds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take a posterior from the candidates to the sources at their centres.

        Gives the probabilities, and those times the mean and the mean square of the
        moment in A·m along x, y and z. They have a row for each hemisphere if the
        source is more likely a pair than not. Otherwise there is one row, in which
        the two members of a pair have half of its probability.
        """
        split = probabilities @ self.paired > probabilities.sum() / 2
        rows = []
        for side, mirror in enumerate((np.ones(3), MIRROR)):
            used = np.flatnonzero(self.paired | (side == 0))
            net = self.nets[self.members[used, side]] * mirror
            net *= self.scales[used, None, None]
            share = np.where(self.paired[used] & ~split, 0.5, 1)
            values = np.column_stack(
                [
                    share * probabilities[used],
                    np.matvec(net, moments[used]),
                    np.sum(net @ seconds[used] * net, axis=2),
                ]
            )
            rows.append(self.cells[self.members[used, side]].T @ values)
        found = (rows[0] + rows[1])[None]
        if split:
            found = found * np.array([self.right, ~self.right])[..., None]
        return found[..., 0], found[..., 1:4], found[..., 4:]


def _thin(tree: KDTree) -> np.ndarray:
    """Choose points that are a step or more apart, and leave none further away."""
    free = np.ones(tree.n, bool)
    for point, near in enumerate(tree.query_ball_point(tree.data, _STEP)):
        if free[point]:
            free[near] = False
            free[point] = True
    return np.flatnonzero(free)


def gaussian_kernel(
    centers: np.ndarray, points: np.ndarray, width: float
) -> sparse.csr_array:
    """Weigh the points within 2.5 widths of each centre, so that rows sum to 1."""
    near = KDTree(centers).sparse_distance_matrix(
        KDTree(points), 2.5 * width, output_type="ndarray"
    )
    weights = np.exp(-0.5 * (near["v"] / width) ** 2)
    weights /= np.bincount(near["i"], weights)[near["i"]]
    return sparse.csr_array(
        (weights, (near["i"], near["j"])), shape=(len(centers), len(points))
    )


def _pairs(points: np.ndarray, middle: float, reach: float) -> np.ndarray:
    """Match the points on the right with those nearest to their mirror images."""
    right = np.flatnonzero(points[:, 0] > middle + PATCH)
    images = points[right] * MIRROR + [2 * middle, 0, 0]
    distance, left = KDTree(points).query(images)
    return np.column_stack([right, left])[distance < reach]


def make_candidates(head: Head, normals: np.ndarray, m: int) -> Candidates:
    """List the candidates of a head, with their fields in the first m components."""
    points, n = head.points, len(head.points)
    axes = head.frames if head.frames.shape[1] == 3 else normals[:, None]
    gain = (axes.mT @ head.gain[:m].T.reshape(n, -1, m)).reshape(n, -1)
    thinned = _thin(KDTree(points))
    patches = gaussian_kernel(points[thinned], points, PATCH)

    def stack(wide: sparse.csr_array) -> sparse.csr_array:
        return sparse.vstack(
            [sparse.eye_array(n), wide, sparse.csr_array((1, n))], "csr"
        )

    shapes = stack(patches)
    seen = np.vstack([gain, patches @ gain, 0 * gain[:1]]).reshape(-1, 3, m)
    centers = np.concatenate([np.arange(n), thinned, [-1]])

    # Head coordinates put the brain's midplane within a centimetre of x = 0.
    middle = np.clip((points[:, 0].min() + points[:, 0].max()) / 2, -0.01, 0.01)
    kinds = []
    for own in (np.arange(n), n + np.arange(len(thinned))):
        kinds.append(np.column_stack([own, np.full_like(own, len(centers) - 1)]))
        kinds.append(own[_pairs(points[centers[own]], middle, PATCH)])
    kinds = [kind for kind in kinds if len(kind)]
    members = np.vstack(kinds)
    fields = seen[members[:, 0]] + seen[members[:, 1]] * MIRROR[:, None]

    counts = np.array([len(kind) for kind in kinds])
    powers = np.split(np.sum(fields**2, axis=(1, 2)), counts.cumsum()[:-1])
    floor = 1e-12 * powers[0].max()
    floored = [np.maximum(p, WEAKEST * np.median(p) + floor) for p in powers]
    scales = np.concatenate(floored) ** -0.5
    # Places count alike, however finely they are sampled.
    prior = np.where(members[:, 0] < n, 1 / n, 1 / len(thinned))
    nearest = KDTree(points[thinned]).query(points)[1]
    cells = sparse.csr_array((1 / np.bincount(nearest)[nearest], (nearest, range(n))))
    nets = (axes if axes.shape[1] == 3 else axes.mT @ axes).reshape(n, 9)
    return Candidates(
        shapes=shapes,
        cells=stack(cells),
        nets=(shapes @ nets).reshape(-1, 3, 3),
        right=points[:, 0] > middle,
        members=members,
        axes=axes,
        scales=scales,
        fields=fields * scales[:, None, None],
        log_prior=np.log(prior / prior.sum()),
        coarse=np.flatnonzero(np.isin(centers[members[:, 0]], thinned)),
    )
