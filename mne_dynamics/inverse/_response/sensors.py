"""The sources and the sensors, as the response sees them."""

from dataclasses import dataclass

import numpy as np

from .._data.head import Head, sensor_covariance

# Further components add time, and no accuracy that we could measure.
N_COMPONENTS = 90
_DEPTH = 0.8  # the exponent by which diffuse currents make up for depth, as in MNE
_WEAKEST = 0.1  # of the median gain: weaker sources are made up for no further


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """Fields in the first components. Each source's has unit power."""

    fields: np.ndarray  # (n_sources, n_ori, m)
    norms: np.ndarray  # (n_sources,), the power by which they were divided
    diffuse: np.ndarray  # (n_sources,), the variances of diffuse currents, of sum 1
    mixing: np.ndarray  # (n_channels, m), to the scaled channels
    unmixing: np.ndarray  # (m, n_channels), from them

    @property
    def m(self) -> int:
        """The number of components."""
        return self.fields.shape[2]

    @property
    def metric(self) -> np.ndarray:
        """The matrix M for which y'My is the power at the scaled channels."""
        return self.mixing.T @ self.mixing

    def diffuse_covariance(self) -> np.ndarray:
        """Get the covariance that diffuse currents give the components."""
        return sensor_covariance(self.fields, self.diffuse)


def make_sensors(head: Head, mixing: np.ndarray) -> Sensors:
    """Normalise the fields, so that no depth is favoured."""
    m = min(N_COMPONENTS, len(head.gain))
    fields = head.fields(m)
    norms = np.sum(fields**2, axis=(1, 2))
    norms = np.maximum(norms, 1e-6 * norms.max())
    relative = norms / np.median(norms)
    diffuse = relative * np.maximum(relative, _WEAKEST) ** -_DEPTH
    return Sensors(
        fields=fields / np.sqrt(norms)[:, None, None],
        norms=norms,
        diffuse=diffuse / diffuse.sum(),
        mixing=mixing[:, :m],
        unmixing=np.linalg.pinv(mixing)[:m],
    )
