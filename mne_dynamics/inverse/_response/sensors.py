"""The sources and the sensors, as the response sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inputs.head import Head, sensor_covariance

# Further components add time, and no accuracy that we could measure.
N_COMPONENTS = 90
_DEPTH = 0.8  # the exponent by which diffuse currents make up for depth, as in MNE
# A source, a direction or a pattern is hardly seen below this share of the usual power.
# It is made up for no further, as its current would be far larger than any other.
WEAKEST = 0.03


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
