"""Sensors, a folded cortex and a forward model that need no download."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from .._utils.checks import check_int, check_number, check_option
from .._utils.limits import check_size

_CENTER = np.array([0.0, 0.0, 0.04])
_HEAD_RADIUS = 0.09
_SKULL = 0.004  # S/m, as in MNE's spheres

_MAX_GRADE = 7  # that of a full FreeSurfer surface


def make_info(
    *, meg: str | None = "neuromag", eeg: str | None = None, sfreq: float = 200.0
) -> mne.Info:
    """Make the measurement info of a real sensor array around a spherical head.

    Parameters
    ----------
    meg : str | None
        The MEG system: ``"neuromag"``, ``"ctf151"`` or ``"ctf275"``.
    eeg : str | None
        The name of one of MNE's spherical montages, such as ``"biosemi64"``.
        An average reference projector is added.
    sfreq : float
        The sampling rate in Hz.

    Returns
    -------
    info : mne.Info
        The measurement info.
    """
    check_option("meg", meg, ("neuromag", "ctf151", "ctf275", None))
    check_number("sfreq", sfreq, 0, strict=True)
    if meg is None and eeg is None:
        raise ValueError("meg and eeg are both None: choose at least one array.")
    coils = mne.channels.read_meg_canonical_info(meg)["chs"] if meg else []
    electrodes = {}
    if eeg is not None:
        montage = mne.channels.make_standard_montage(eeg, head_size=_HEAD_RADIUS)
        electrodes = montage.get_positions()["ch_pos"]
    info = mne.create_info(
        [coil["ch_name"] for coil in coils] + list(electrodes),
        sfreq,
        ["mag"] * len(coils) + ["eeg"] * len(electrodes),
    )
    for channel, coil in zip(info["chs"], coils, strict=False):
        channel.update({key: coil[key] for key in ("loc", "coil_type", "unit")})
    if coils:
        # Seat the head so that the helmet clears the top of the scalp by 2 cm.
        top = max(coil["loc"][2] for coil in coils)
        device_to_head = np.eye(4)
        device_to_head[2, 3] = _CENTER[2] + _HEAD_RADIUS + 0.02 - top
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", device_to_head)
    if electrodes:
        positions = {name: _CENTER + point for name, point in electrodes.items()}
        info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
        blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose=False)
        info = blank.set_eeg_reference(projection=True, verbose=False).info
    return info


def misplace_head(
    info: mne.Info,
    *,
    distance: float = 0.004,
    angle: float = 3.0,
    scatter: float = 0.0,
    rng: int | np.random.Generator | None = None,
) -> mne.Info:
    """Move all sensors against the head, as an error of coregistration does.

    Simulate with a forward solution for the result, and invert with one for ``info``.

    Parameters
    ----------
    info : mne.Info
        The sensors.
    distance : float
        The shift in metres, in a random direction.
    angle : float
        The rotation in degrees, about a random axis through the head's centre.
    scatter : float
        The standard deviation of a further shift of each electrode by itself, along
        each axis, in metres.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    info : mne.Info
        A copy in which the sensors have moved.
    """
    check_number("scatter (in metres)", scatter, 0, 0.1)
    rng = np.random.default_rng(rng)
    ways = rng.standard_normal((2, 3))
    axis, direction = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    turn = Rotation.from_rotvec(check_number("angle", angle) * axis, degrees=True)
    shift = check_number("distance (in metres)", distance, 0, 0.1) * direction
    move = np.eye(4)
    move[:3, :3], move[:3, 3] = turn.as_matrix(), _CENTER - turn.apply(_CENTER) + shift
    info = info.copy()
    if info["dev_head_t"] is not None:
        device_to_head = move @ info["dev_head_t"]["trans"]
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", device_to_head)
    for row in mne.pick_types(info, eeg=True, exclude=()):
        position = info["chs"][row]["loc"][:3]
        position[:] = mne.transforms.apply_trans(move, position)
        position += scatter * rng.standard_normal(3)
    return info


def make_sphere(*, skull: float = _SKULL) -> mne.bem.ConductorModel:
    """Make the layered sphere that conducts in all simulations.

    Parameters
    ----------
    skull : float
        The conductivity of the skull, in S/m.

    Returns
    -------
    sphere : mne.bem.ConductorModel
        The head model, in head coordinates.
    """
    sigmas = 0.33, 1.0, check_number("skull", skull, 0, strict=True), 0.33
    return mne.make_sphere_model(_CENTER, _HEAD_RADIUS, sigmas=sigmas, verbose=False)


def make_forward(
    info: mne.Info, *, grade: int = 3, skull: float = _SKULL
) -> mne.Forward:
    """Make a forward solution for a synthetic folded cortex.

    Parameters
    ----------
    info : mne.Info
        The sensors, from :func:`make_info`.
    grade : int
        The icosahedral subdivision of each hemisphere: 2, 3, 4 and 5 give 324,
        1284, 5124 and 20484 sources. A coarser grid is a subset of a finer one.
    skull : float
        The conductivity of the skull, in S/m. Simulate with one and invert with
        another, for an error of the head model.

    Returns
    -------
    forward : mne.Forward
        The forward solution, with free orientations on a surface source space.
    """
    # Two hemispheres of 10 × 4 ** grade sources have three columns each, and copies.
    each = 2 * 10 * 3 * 3 * 8.0 * info["nchan"]
    check_size(
        "grade", check_int("grade", grade), lambda n: each * 4**n, most=_MAX_GRADE
    )
    points, tris = _icosphere(grade)
    src = mne.SourceSpaces([_hemisphere(points, tris, side) for side in (-1, 1)])
    return mne.make_forward_solution(
        info, None, src, make_sphere(skull=skull), verbose=False
    )


def _icosphere(grade: int) -> tuple[np.ndarray, np.ndarray]:
    """Subdivide an icosahedron, appending the new vertices to the old."""
    golden = (1 + 5**0.5) / 2
    corners = np.array([[0, a, b * golden] for a in (-1, 1) for b in (-1, 1)])
    points = np.concatenate([np.roll(corners, shift, axis=1) for shift in range(3)])
    points /= np.linalg.norm(points[0])
    for _ in range(grade):
        edges = ConvexHull(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        middle = points[np.unique(np.sort(edges, axis=1), axis=0)].sum(axis=1)
        points = np.vstack([points, middle / np.linalg.norm(middle, axis=1)[:, None]])
    tris = ConvexHull(points).simplices
    inward = np.linalg.det(points[tris]) < 0
    tris[inward] = tris[inward, ::-1]
    return points, tris


def _fold(points: np.ndarray) -> np.ndarray:
    """Map directions to a right hemisphere with gyri about 2.5 cm apart."""
    points = points / np.linalg.norm(points, axis=1, keepdims=True)
    waves = np.array([[3, 11, 4], [10, -4, 6], [-5, 3, 11], [7, 7, -8]])
    depth = np.tanh(np.sin(points @ waves.T + np.arange(4)).sum(axis=1))
    shape = points * (0.88 + 0.12 * depth[:, None])
    shape[:, 0] *= np.where(shape[:, 0] < 0, 0.012, 0.056)
    shape[:, 1] *= 0.072
    shape[:, 2] *= np.where(shape[:, 2] < 0, 0.028, 0.060)
    return shape + [0.014, 0, 0.010]


def _hemisphere(points: np.ndarray, tris: np.ndarray, side: int) -> dict:
    """Describe one hemisphere as a surface source space."""
    position = _fold(points)
    east = np.cross([0.1, 0.2, 1.0], points)
    north = np.cross(points, east)
    normal = np.cross(*(_fold(points + 1e-5 * way) - position for way in (east, north)))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    mirror = np.array([side, 1, 1])
    part = mne.setup_volume_source_space(
        pos=dict(rr=position * mirror + _CENTER, nn=normal * mirror), verbose=False
    )[0]
    left, right = FIFF.FIFFV_MNE_SURF_LEFT_HEMI, FIFF.FIFFV_MNE_SURF_RIGHT_HEMI
    tris = tris[:, ::side]
    part.update(
        type="surf",
        id=left if side < 0 else right,
        subject_his_id="simulated",
        tris=tris,
        use_tris=tris,
        ntri=len(tris),
        nuse_tri=len(tris),
    )
    for key in ("nearest", "nearest_dist", "pinfo", "patch_inds", "dist", "dist_limit"):
        part[key] = None
    return part
