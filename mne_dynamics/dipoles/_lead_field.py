"""The lead field anywhere in a head, from few calls of MNE's forward solver.

Each call has a large fixed cost, so gains are computed at some points and
interpolated between them, by kriging. Within the brain a sensor's gain is a harmonic
function of the dipole's position, and so is the main part of the kernel:

    k(x, y) = Σ_l (|x| |y|)^l P_l(cos θ) = (1 - 2 x·y + |x|² |y|²)^(-1/2),

for positions in units of a sphere that encloses the brain. A weak Matérn kernel takes
up the rest. Around the fitted dipoles, more exact values are then added.
"""

from itertools import product
from os import PathLike
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._data.montage import lead_field, sensor_positions
from .._data.whitening import channel_rows
from .._utils.checks import check_type
from .._utils.limits import TooLargeError

SCAN_STEP = 0.012  # m
CUBE = np.array(list(product((-1, 0, 1), repeat=3)), float)
_SPACING = 0.5  # between points on a sphere, over their distance from the coils
_N_BOUNDARY = 300, 800  # the fewest and the most such points
_MIN_DIST = 0.005  # m from the inner skull
_SCALP_AND_SKULL = 0.015  # m, at least, between a sensor and the brain
_MAX_RADIUS = 0.5  # m, five times a head's; the scan grows as its cube
_ENCLOSING = 1.25  # the radius of the kernel's sphere, over that of the brain
_LOCAL_WEIGHT, _LOCAL_LENGTH = 1e-5, 0.01  # the length is in m
_NUGGET = 1e-11  # lets points coincide
_EXACT_STEP = 0.003  # m between the exact values around a dipole


class HeadModel:
    """A conductor and the sensors. Points are in the conductor's own frame."""

    def __init__(self, info: mne.Info, names: list[str], bem: Any, trans: Any) -> None:
        if isinstance(bem, str | PathLike):
            bem = mne.read_bem_solution(bem, verbose=False)
        check_type("bem", bem, mne.bem.ConductorModel, "a conductor model or its file")
        self.info, self.names, self.bem = info, names, bem
        types = info.get_channel_types(channel_rows(info["ch_names"], names))
        self.types = set(types)
        if self.types != {"eeg"} and info["dev_head_t"] is None:
            raise ValueError(
                "The MEG data have no head position, info['dev_head_t'], as those of "
                "an empty room have none. Copy it from a recording of the subject."
            )
        self.to_head = np.eye(4)
        if bem["is_sphere"]:
            self.trans, self.center = None, np.asarray(bem["r0"], float)
            meg = np.array(names)[np.not_equal(types, "eeg")].tolist()
            rays = sensor_positions(info, meg, "meg") - self.center
            self._nearest = np.linalg.norm(rays, axis=1).min(initial=np.inf)
            if bem["layers"]:
                self.radius = bem["layers"][0]["rad"] - _MIN_DIST
            elif "eeg" in self.types:
                raise ValueError(
                    "EEG needs a sphere with layers: give make_sphere_model a "
                    "head_radius, or pick the MEG channels."
                )
            else:
                self.radius = self._nearest - _SCALP_AND_SKULL
        elif trans is None:
            raise ValueError(
                "A BEM needs trans, the head-to-MRI transform or its file."
            )
        else:
            self._skull = bem["surfs"][-1]
            self._vertices = KDTree(self._skull["rr"])
            self.trans, self.center = trans, self._skull["rr"].mean(axis=0)
            self.radius = np.linalg.norm(self._skull["rr"] - self.center, axis=1).max()
        if self.radius > _MAX_RADIUS:
            raise TooLargeError(
                f"bem describes a head of radius {self.radius:.3g} m, above the limit "
                f"of {_MAX_RADIUS} m. Its sizes must be in metres, not millimetres: "
                "head_radius = 0.09 with r0 = (0, 0, 0.04) would fit."
            )
        if self.radius < SCAN_STEP:  # the scan would have no points
            raise ValueError(
                f"bem leaves room for dipoles only within {self.radius:.3g} m of its "
                "centre. Check its origin and its radius, which are in metres."
            )

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Tell which points lie deep enough within the inner skull."""
        if self.trans is None:
            return np.linalg.norm(points - self.center, axis=1) <= self.radius
        distances, nearest = self._vertices.query(points)
        outward = self._skull["rr"][nearest] - points
        depths = np.vecdot(outward, self._skull["nn"][nearest])
        # The second test keeps points off the triangles of a coarse surface.
        return (distances >= _MIN_DIST) & (depths >= _MIN_DIST / 2)

    def grid(self, step: float) -> np.ndarray:
        """Fill the head with points, none at the centre, where no field is defined."""
        count = np.ceil(self.radius / step)
        line = step * (np.arange(-count, count) + 0.5137)
        cube = self.center + np.stack(np.meshgrid(line, line, line), -1).reshape(-1, 3)
        return cube[self.inside(cube)]

    def samples(self) -> np.ndarray:
        """Choose points from whose gains all others can be interpolated.

        In a sphere, those on the boundary settle the rest. A BEM's gains are rough
        near its vertices, so there the points fill the volume.
        """
        if self.trans is not None:
            return self.grid(SCAN_STEP)
        gap = max(self._nearest / self.radius - 1, 1e-3)
        count = int(np.clip(4 * np.pi / (_SPACING * gap) ** 2, *_N_BOUNDARY))
        index = np.arange(count)  # of a Fibonacci lattice
        z, turn = 1 - (2 * index + 1) / count, np.pi * (3 - 5**0.5) * index
        ring = np.sqrt(1 - z**2)
        rays = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z])
        return self.center + self.radius * rays

    def gains(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep the points that MNE does, and give their (n, 3, n_channels) gains."""
        sources = dict(rr=points, nn=np.tile([0.0, 0.0, 1.0], (len(points), 1)))
        kinds = dict(meg=self.types != {"eeg"}, eeg="eeg" in self.types)
        with mne.use_log_level("error"):
            src = mne.setup_volume_source_space(pos=sources)
            forward = mne.make_forward_solution(
                self.info, self.trans, src, self.bem, **kinds
            )
        self.to_head = forward["mri_head_t"]["trans"]
        gain = lead_field(forward, self.names)
        return points[forward["src"][0]["vertno"]], gain.T.reshape(-1, 3, len(gain))


class LeadField:
    """The gains of a head, at the sensors and in some combinations of them."""

    def __init__(self, head: HeadModel, unmixing: np.ndarray) -> None:
        self.head, self._unmixing = head, unmixing
        self._exact, self._points = np.empty((0, 3)), np.empty((0, 3))
        self._values = np.empty((0, 3 * unmixing.shape[1]))
        self._add(head.samples())

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        x, y = (
            (each - self.head.center) / (_ENCLOSING * self.head.radius)
            for each in (points, self._points)
        )
        harmonic = 1 - 2 * x @ y.T + np.outer(np.vecdot(x, x), np.vecdot(y, y))
        d = cdist(points, self._points) / _LOCAL_LENGTH
        matern = (1 + d + d**2 / 3) * np.exp(-d)
        return 1 / np.sqrt(harmonic) + _LOCAL_WEIGHT * matern

    def _add(self, points: np.ndarray) -> None:
        points, gains = self.head.gains(points)
        self._points = np.vstack([self._points, points])
        self._values = np.vstack([self._values, gains.reshape(len(points), -1)])
        n = len(self._points)
        kernel = self._kernel(self._points) + _NUGGET * np.eye(n)
        self._weights = np.linalg.solve(kernel, self._values)

    def make_exact(self, centers: np.ndarray) -> bool:
        """Make the gains exact around some points, and tell whether that was needed."""
        centers = centers[(cdist(centers, self._exact) > _EXACT_STEP).all(axis=1)]
        if len(centers):
            self._exact = np.vstack([self._exact, centers])
            points = (centers[:, None] + _EXACT_STEP * CUBE).reshape(-1, 3)
            self._add(points[self.head.inside(points)])
        return bool(len(centers))

    def at_sensors(self, points: np.ndarray) -> np.ndarray:
        """Get the (n, 3, n_channels) gains of points inside the head."""
        gains = self._kernel(points) @ self._weights
        return gains.reshape(len(points), 3, self._unmixing.shape[1])

    def gains(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep the points inside, and give their (n, 3, n_components) gains."""
        points = points[self.head.inside(points)]
        return points, self.at_sensors(points) @ self._unmixing.T

    def derivatives(self, point: np.ndarray) -> np.ndarray:
        """Get the derivatives of the gains along each axis, shape (3, 3, n)."""
        steps = _EXACT_STEP * np.eye(3)
        change = self.at_sensors(point + steps) - self.at_sensors(point - steps)
        return change @ self._unmixing.T / (2 * _EXACT_STEP)
