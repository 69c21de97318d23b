"""What is fixed in the model: the sources and their lead field."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._utils.linalg import quadratic


@dataclass(kw_only=True)
class Head:
    """What is fixed in the model. A state is one orientation of one source."""

    gain: np.ndarray  # (n_components, n_states), whitened
    frames: np.ndarray  # (n_sources, n_ori, n_ori), roots of the orientation prior
    depth: np.ndarray  # (n_sources,), the relative prior variance
    points: np.ndarray  # (n_sources, 3)
    spacing: float  # between neighbouring sources

    def root(self, variances: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Apply the symmetric root of a source covariance to (n_states, n) states."""
        frames = self.frames * np.sqrt(variances)[:, None, None]
        return (frames @ states.reshape(*frames.shape[:2], -1)).reshape(states.shape)

    def cover(self, variances: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Apply a source covariance to (n_states, n) states."""
        blocks = self.frames @ self.frames * variances[:, None, None]
        return (blocks @ states.reshape(*blocks.shape[:2], -1)).reshape(states.shape)

    def sensor_cov(self, variances: np.ndarray) -> np.ndarray:
        """Project a source covariance to the components."""
        return sensor_covariance(self.fields(len(self.gain)), variances)

    def fields(self, n_components: int) -> np.ndarray:
        """Get each source's topographies, shape (n_sources, n_ori, n_components)."""
        return self.frames @ self.gain[:n_components].T.reshape(
            *self.frames.shape[:2], -1
        )


class Rows:
    """The rows of a result: the states of some sources, or their projections.

    ``directions`` has shape (n_chosen, n_rows_each, n_ori).
    """

    def __init__(
        self, head: Head, sources: Any = slice(None), directions: Any = None
    ) -> None:
        self.head, self.sources, self.directions = head, sources, directions
        self.n_ori = head.frames.shape[1]
        self.each = self.n_ori if directions is None else directions.shape[1]
        self.owners = np.repeat(np.arange(len(head.depth))[sources], self.each)

    def _project(self, chosen: np.ndarray) -> np.ndarray:
        rows = chosen if self.directions is None else self.directions @ chosen
        return rows.reshape(len(self.owners), rows.shape[2])

    def _choose(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(self.head.depth), self.n_ori, states.shape[1])[
            self.sources
        ]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Take (n_states, n) states to (n_rows, n) rows."""
        return self._project(self._choose(states))

    def variances(self) -> np.ndarray:
        """Get each row's prior variance, if that of its source is 1."""
        return np.sum(self._project(self.head.frames[self.sources]) ** 2, axis=1)

    def covariances(self, n_components: int) -> np.ndarray:
        """Get each row's covariance with the first components, likewise."""
        frames = self.head.frames[self.sources]
        gain = self._choose(self.head.gain[:n_components].T)
        return self._project(frames @ frames @ gain)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum (n_rows, n) values over the sources, for each of a source's rows."""
        return values.reshape(len(values) // self.each, self.each, values.shape[1]).sum(
            0
        )

    def pool(self, variances: np.ndarray) -> np.ndarray:
        """Give each row the summed variance of its source."""
        return np.bincount(self.owners, variances)[self.owners]


def source_traces(fields: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Compute tr(F M F') for each source's (n_ori, n_components) topographies F."""
    values = quadratic(fields.reshape(-1, len(matrix)), matrix)
    return values.reshape(fields.shape[:2]).sum(axis=1)


def sensor_covariance(fields: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Sum v F' F over the sources whose variance v is not zero."""
    used = slice(None) if variances.all() else variances > 0
    scaled = fields[used] * np.sqrt(variances[used])[:, None, None]
    flat = scaled.reshape(-1, fields.shape[2])
    return flat.T @ flat


def sensor_covariances(fields: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Do so for each row of variances, of which there may be none."""
    m = fields.shape[2]
    return np.reshape([sensor_covariance(fields, v) for v in variances], (-1, m, m))
