"""Fields of dipoles at any points of a head model, through MNE's forward solver."""

from typing import Any

import mne
import numpy as np

from .._shared.checks import check_type
from .._shared.limits import TooLargeError
from .._shared.whitening import channel_rows

_MIN_DIST = 0.005  # m from the inner skull
_MAX_RADIUS = 0.5  # m, five times a head's; the scan grows as its cube


class Head:
    """A conductor and the sensors. Points are in the conductor's own frame."""

    def __init__(self, info: mne.Info, names: list[str], bem: Any, trans: Any) -> None:
        if not isinstance(bem, dict):
            bem = mne.read_bem_solution(bem, verbose=False)
        check_type("bem", bem, mne.bem.ConductorModel, "a conductor model or its file")
        self.info, self.names, self.bem = info, names, bem
        rows = channel_rows(info["ch_names"], names)
        self.types = set(info.get_channel_types(rows))
        self.to_head = np.eye(4)
        if bem["is_sphere"]:
            self.trans, self.center = None, np.asarray(bem["r0"], float)
            if bem["layers"]:
                self.radius = bem["layers"][0]["rad"] - _MIN_DIST
            else:
                # A sphere without layers ends a scalp and a skull below the sensors.
                coils = np.array([info["chs"][row]["loc"][:3] for row in rows])
                coils = mne.transforms.apply_trans(info["dev_head_t"], coils)
                self.radius = np.linalg.norm(coils - self.center, axis=1).min() - 0.015
        elif trans is None:
            raise ValueError(
                "A BEM needs trans, the head-to-MRI transform or its file."
            )
        else:
            skull = bem["surfs"][-1]["rr"]
            self.trans, self.center = trans, skull.mean(axis=0)
            self.radius = np.linalg.norm(skull - self.center, axis=1).max()
        if self.radius > _MAX_RADIUS:
            raise TooLargeError(
                f"bem describes a head of radius {self.radius:.3g} m, above the limit "
                f"of {_MAX_RADIUS} m. Its sizes must be in metres, not millimetres: "
                "head_radius = 0.09 with r0 = (0, 0, 0.04) would fit."
            )

    def grid(self, step: float) -> np.ndarray:
        """Fill the head with points, none at the centre, where no field is defined."""
        count = np.ceil(self.radius / step)
        line = step * (np.arange(-count, count) + 0.5137)
        return self.center + np.stack(np.meshgrid(line, line, line), -1).reshape(-1, 3)

    def gains(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep the points inside, and give their (n, 3, n_channels) fields."""
        points = points[np.linalg.norm(points - self.center, axis=1) <= self.radius]
        normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
        src = mne.setup_volume_source_space(
            pos=dict(rr=points, nn=normals), verbose="error"
        )
        forward = mne.make_forward_solution(
            self.info,
            self.trans,
            src,
            self.bem,
            meg=self.types != {"eeg"},
            eeg="eeg" in self.types,
            mindist=0 if self.trans is None else 1e3 * _MIN_DIST,
            verbose="error",
        )
        self.to_head = forward["mri_head_t"]["trans"]
        gain = forward["sol"]["data"][
            channel_rows(forward["sol"]["row_names"], self.names)
        ]
        return points[forward["src"][0]["vertno"]], gain.T.reshape(-1, 3, len(gain))
