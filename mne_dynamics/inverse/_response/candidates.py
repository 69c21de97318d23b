"""The sensors as the response sees them, and the dipoles that a component could be.

A candidate lies on a grid point or midway between two neighbours, where the lead field
is interpolated. It is single, or paired with its mirror image in the other hemisphere.
It has a moment μ ~ N(0, I) and the topography F'μ, and F has unit power.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._inputs.head import Head, sensor_covariance

# Further components add time, and no accuracy that we could measure.
N_COMPONENTS = 90
_DEPTH = 0.8  # the exponent by which diffuse currents make up for depth, as in MNE
# A source, a direction or a pattern is hardly seen below this share of the usual power.
# It is made up for no further, as its current would be far larger than any other.
WEAKEST = 0.03

# The standard deviation of a source's neighbourhood in m, unless the grid is coarser.
EXTENT = 0.012
RESOLUTION = 0.005  # m between midpoints, and between the dipoles that a search tries
# The share of a source's variance that is spread over its neighbourhood.
_LOCAL_ERROR = 0.1
MIRROR = np.array([-1.0, 1.0, 1.0])


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """Lead fields in the first components. Each source's has unit power."""

    lead_fields: np.ndarray  # (n_sources, n_ori, m)
    norms: np.ndarray  # (n_sources,), the power by which they were divided
    diffuse: np.ndarray  # (n_sources,), the variances of diffuse currents, of sum 1
    mixing: np.ndarray  # (n_channels, m), to the scaled channels
    unmixing: np.ndarray  # (m, n_channels), from them

    @property
    def m(self) -> int:
        """The number of components."""
        return self.lead_fields.shape[2]

    @cached_property
    def metric(self) -> np.ndarray:
        """The matrix M for which y'My is the power at the scaled channels."""
        return self.mixing.T @ self.mixing

    @cached_property
    def diffuse_covariance(self) -> np.ndarray:
        """The covariance that diffuse currents give the components, of trace 1."""
        return sensor_covariance(self.lead_fields, self.diffuse)

    @cached_property
    def own_covariance(self) -> np.ndarray:
        """The covariance that independent noise at the channels gives, likewise."""
        return self.unmixing @ self.unmixing.T / np.sum(self.unmixing**2)

    @cached_property
    def least_norm(self) -> np.ndarray:
        """(D + λ M⁻¹)⁻¹ for the diffuse covariance D: from data to their score."""
        product = self.metric @ self.diffuse_covariance
        ridge = WEAKEST * np.linalg.eigvals(product).real.max()
        return np.linalg.solve(product + ridge * np.eye(self.m), self.metric)

    def least_currents(self, head: Head, topography: np.ndarray) -> np.ndarray:
        """Get a topography's currents of least norm, shape (n_sources, n_ori)."""
        score, scales = self.least_norm @ topography, self.diffuse / np.sqrt(self.norms)
        return np.matvec(head.frames, self.lead_fields @ score) * scales[:, None]


def make_sensors(head: Head, mixing: np.ndarray) -> Sensors:
    """Normalise the lead fields, so that no depth is favoured."""
    m = min(N_COMPONENTS, len(head.gain))
    gain = head.fields(m)
    norms = np.sum(gain**2, axis=(1, 2))
    norms = np.maximum(norms, 1e-6 * norms.max())
    relative = norms / np.median(norms)
    diffuse = relative * np.maximum(relative, WEAKEST) ** -_DEPTH
    return Sensors(
        lead_fields=gain / np.sqrt(norms)[:, None, None],
        norms=norms,
        diffuse=diffuse / diffuse.sum(),
        mixing=mixing[:, :m],
        unmixing=np.linalg.pinv(mixing)[:m],
    )


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """Each is one or two dipoles. The last dipole is empty, for the single ones."""

    head: Head
    weights: sparse.csr_array  # (n_dipoles, n_sources), of the interpolation
    right: np.ndarray  # (n_sources,), whether each lies right of the midplane
    members: np.ndarray  # (n, 2), the right dipole, or the only one, comes first
    axes: np.ndarray  # (n_sources, n_ori, 3), from a moment to a source's states
    gain: np.ndarray  # (n_sources, 3, m), from a moment to the sensors
    scales: np.ndarray  # (n,), the A·m for which a unit of μ stands
    lead_fields: np.ndarray  # (n, 3, m), F
    coarse: np.ndarray  # the candidates that a search tries

    @cached_property
    def coarse_lead_fields(self) -> np.ndarray:
        """Their F as (3, m, n), in single precision, which will do for ranking."""
        chosen = self.lead_fields[self.coarse].transpose(1, 2, 0)
        return np.ascontiguousarray(chosen, np.float32)

    @property
    def paired(self) -> np.ndarray:
        """Whether each has a mirror image."""
        return self.members[:, 1] < self.weights.shape[0] - 1

    def log_prior(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Weigh by sensitivity, so that the mean currents favour no depth."""
        among = chosen if isinstance(chosen, slice) else self.coarse
        return -np.log(self.scales[chosen] * np.sum(1 / self.scales[among]))

    def local_error(self, index: int) -> np.ndarray:
        """Get the covariance of what a source near a candidate adds to its topography.

        That is the covariance of the lead field over the neighbourhood, outside the
        span of F. It stands for an offset, an extent, and a curved cortex.
        """
        points, width = self.head.points, max(EXTENT, self.head.spacing)
        dipoles = self.members[index, : 1 + self.paired[index]]
        near = gaussian_kernel(self.weights[dipoles] @ points, points, width)
        weights = near.sum(axis=0)
        gain, weights = self.gain[weights > 0], weights[weights > 0]
        own = self.lead_fields[index]
        weights *= _LOCAL_ERROR / (weights @ np.sum(gain**2, axis=(1, 2)) + 1e-300)
        return sensor_covariance(gain - gain @ np.linalg.pinv(own, 1e-6) @ own, weights)

    def on_grid(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Share values of the first and second dipoles among the points around them."""
        one, other = (self.weights[dipoles].T for dipoles in self.members.T)
        return one @ first + other @ second

    def _summed(self, moments: np.ndarray) -> np.ndarray:
        moments = moments * self.scales[:, None]
        return self.on_grid(moments, moments * MIRROR)

    def states(self, moments: np.ndarray) -> np.ndarray:
        """Sum the currents of (n, 3) moments μ, shape (n_sources, n_ori)."""
        return np.matvec(self.axes, self._summed(moments))

    def dipoles(
        self, moments: np.ndarray, seconds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sum μ and its (n, 3, 3) second moments, to x, y and z and their squares."""
        axes = self.axes if self.axes.shape[1] == 3 else self.axes.mT @ self.axes
        flat = seconds.reshape(-1, 9) * self.scales[:, None] ** 2
        summed = self.on_grid(flat, flat * np.kron(MIRROR, MIRROR)).reshape(-1, 3, 3)
        return np.matvec(axes, self._summed(moments)), np.vecdot(axes @ summed, axes)


def _thin(points: np.ndarray) -> np.ndarray:
    """Choose points that are RESOLUTION or more apart, the first ones first."""
    free = np.ones(len(points), bool)
    for point, near in enumerate(KDTree(points).query_ball_point(points, RESOLUTION)):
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


def _interpolate(head: Head) -> tuple[sparse.csr_array, np.ndarray]:
    """Give the weights of all points and of midpoints in gaps, and a thinned set."""
    points, n = head.points, len(head.points)
    # Neighbours include those across the face of a cubic grid, at √2 steps.
    edges = KDTree(points).query_pairs(1.5 * head.spacing, output_type="ndarray")
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    ends = np.vstack([np.arange(n).repeat(2).reshape(n, 2), edges[lengths.argsort()]])
    thinned = _thin(points[ends].mean(axis=1))
    kept, unit = np.union1d(np.arange(n), thinned), sparse.eye_array(n, format="csr")
    return (unit[ends[kept, 0]] + unit[ends[kept, 1]]) / 2, np.isin(kept, thinned)


def _pairs(points: np.ndarray, middle: float) -> np.ndarray:
    """Match the points on the right with those nearest to their mirror images."""
    right = np.flatnonzero(points[:, 0] > middle + EXTENT)
    distance, left = KDTree(points).query(points[right] * MIRROR + [2 * middle, 0, 0])
    return np.column_stack([right, left])[distance < EXTENT]


def make_candidates(head: Head, normals: np.ndarray, m: int) -> Candidates:
    """List the candidates of a head, with lead fields in the first m components."""
    points, n = head.points, len(head.points)
    axes = head.frames if head.frames.shape[1] == 3 else normals[:, None]
    gain = axes.mT @ head.gain[:m].T.reshape(n, -1, m)
    weights, is_coarse = _interpolate(head)
    # Head coordinates put the brain's midplane within a centimetre of x = 0.
    middle = np.clip((points[:, 0].min() + points[:, 0].max()) / 2, -0.01, 0.01)
    single = np.arange(len(is_coarse))
    members = np.column_stack([single, np.full_like(single, len(single))])
    members = np.vstack([members, _pairs(weights @ points, middle)])
    weights = sparse.vstack([weights, sparse.csr_array((1, n))], "csr")
    each = (weights @ gain.reshape(n, -1)).reshape(-1, 3, m)
    lead_fields = each[members[:, 0]] + each[members[:, 1]] * MIRROR[:, None]
    powers = np.sum(lead_fields**2, axis=(1, 2))
    floor = WEAKEST * np.median(powers) + 1e-12 * powers.max()
    scales = np.maximum(powers, floor) ** -0.5
    return Candidates(
        head=head,
        weights=weights,
        right=points[:, 0] > middle,
        members=members,
        axes=axes,
        gain=gain,
        scales=scales,
        lead_fields=lead_fields * scales[:, None, None],
        coarse=np.flatnonzero(is_coarse[members[:, 0]]),
    )
