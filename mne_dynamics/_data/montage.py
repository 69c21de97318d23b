"""Matching the sensors of a recording with those of a forward solution."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.checks import list_names
from .whitening import (
    channel_rows,
    check_compensation,
    compensation_grade,
    removes_reference,
)

_SOURCE_TYPES = "mag", "grad", "eeg"
# How far sensors may lie from those of a forward solution, in m: as far as head
# position coils resolve, and as far as a cap varies when it is put on again.
_MAX_SHIFT = dict(meg=0.003, eeg=0.01)


def source_channels(
    info: mne.Info, cov: mne.Covariance, forward: mne.Forward | None = None
) -> list[str]:
    """List the good MEG and EEG channels that a source model can use.

    The covariance or the forward solution may lack a whole sensor type, but not some
    channels of a type.
    """
    bads = {*info["bads"], *cov["bads"], *(forward["info"]["bads"] if forward else ())}
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    names = [n for n, kind in types.items() if kind in _SOURCE_TYPES and n not in bads]
    if not names:
        advice = "check the bads and the channel types"
        if "csd" in types.values():
            advice = "current source density (CSD) has no lead field, so use the EEG"
        raise ValueError(f"The data have no good MEG or EEG channel: {advice}.")
    bipolar, others = _bipolar(info, names), dict(noise_cov=cov["names"])
    if forward is not None:
        derived = bipolar if "eeg" in forward["info"].get_channel_types() else []
        others = dict(forward=[*forward["sol"]["row_names"], *derived]) | others
    for label, known in others.items():
        covered = {types[name] for name in set(known).intersection(names)}
        names = [name for name in names if types[name] in covered or not covered]
        if missing := sorted(set(names).difference(known)):
            raise ValueError(
                f"{label} lacks the channels {list_names(missing)} of the data. "
                "Recompute it for this recording, or mark those channels bad."
            )
    referential = [n for n in names if types[n] == "eeg" and n not in bipolar]
    if referential and bipolar:
        raise ValueError(
            f"The EEG mixes bipolar channels, {list_names(bipolar)}, with referential "
            "ones. Mark those of one kind bad, or give them another type."
        )
    if referential and not removes_reference(info["projs"], sorted(referential)):
        raise ValueError(
            "Source modelling of EEG needs an average reference projector. Call "
            "inst.set_eeg_reference('average', projection=True) first."
        )
    if forward is not None:
        grade = compensation_grade(forward["info"], names)
        check_compensation(info, names, grade, "the forward solution")
    return names


def _bipolar(info: mne.Info, names: Sequence[str]) -> list[str]:
    """List the bipolar EEG channels, by coil type or by a chain such as A-B, B-C."""
    wanted = set(names)
    eeg = [
        ch
        for ch in info["chs"]
        if ch["kind"] == FIFF.FIFFV_EEG_CH and ch["ch_name"] in wanted
    ]
    pairs = [ch["ch_name"].split("-") for ch in eeg if ch["ch_name"].count("-") == 1]
    linked = {b for _, b in pairs} & {a for a, _ in pairs}
    # All channels of a referential montage may end in the name of one electrode.
    chain = bool(linked) and len({b for _, b in pairs}) > 1
    return [
        ch["ch_name"]
        for ch in eeg
        if ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
        or (chain and ch["ch_name"].count("-") == 1)
    ]


def lead_field(forward: mne.Forward, names: Sequence[str]) -> np.ndarray:
    """Get the rows of a forward solution for some channels.

    That of a bipolar channel "A-B" is the row of A less that of B. MNE puts such a
    channel at A, so its own row is that of A, unless ``loc[3:6]`` holds B's position.
    """
    info, rows = forward["info"], forward["sol"]["row_names"]
    gain, at_anodes = forward["sol"]["data"], _bipolar(info, rows)
    cathodes = _locations(info, at_anodes)[:, 3:6]
    if len(np.unique(np.nan_to_num(cathodes), axis=0)) > 1:
        at_anodes = []
    index = {name: row for row, name in enumerate(rows) if name not in at_anodes}
    index = {name.split("-")[0]: rows.index(name) for name in at_anodes} | index
    parts = [[name] if name in index else name.split("-") for name in names]
    unknown = [
        name
        for name, part in zip(names, parts, strict=True)
        if name not in index and (len(part) != 2 or not index.keys() >= set(part))
    ]
    if unknown:
        raise ValueError(
            f"The electrodes of the bipolar channels {list_names(unknown)} are not "
            "both known. Use the referential EEG. Or name each channel "
            "'anode-cathode', and keep its electrodes in the forward solution, or in "
            "the data as bad channels (drop_refs=False)."
        )
    result = gain[[index[part[0]] for part in parts]]
    for row, part in zip(result, parts, strict=True):
        if len(part) == 2:
            row -= gain[index[part[1]]]
    return result


def _locations(info: mne.Info, names: Sequence[str]) -> np.ndarray:
    rows = channel_rows([ch["ch_name"] for ch in info["chs"]], names)
    return np.reshape([info["chs"][row]["loc"] for row in rows], (-1, 12))


def sensor_positions(info: mne.Info, names: Sequence[str], kind: str) -> np.ndarray:
    """Place "meg" or "eeg" sensors in head coordinates, or at NaN if unknown."""
    points = _locations(info, names)[:, :3]
    points[~points.any(axis=1)] = np.nan
    if kind == "eeg":
        return points
    to_head = info["dev_head_t"]
    return mne.transforms.apply_trans(to_head, points) if to_head else points * np.nan


def forward_faults(
    info: mne.Info, forward: mne.Forward, names: Sequence[str]
) -> list[str]:
    """Describe, for warnings, how a forward solution is not that of a recording."""
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    faults, shared = [], set(names).intersection(types, forward["sol"]["row_names"])
    causes = dict(
        meg="another head position (dev_head_t)",
        eeg="other electrode positions, or another coordinate frame",
    )
    for kind, cause in causes.items():
        own = [name for name in shared if (types[name] == "eeg") == (kind == "eeg")]
        ours, its = (sensor_positions(i, own, kind) for i in (info, forward["info"]))
        if (shift := _mean_distance(ours, its)) > _MAX_SHIFT[kind]:
            faults.append(
                f"The forward solution is for {cause}: its sensors lie "
                f"{1e3 * shift:.0f} mm from those of the data, which misplaces sources "
                "and biases their sizes. Compute one from each recording's own info."
            )
    if forward["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        points = forward["source_rr"]
        in_head = mne.transforms.apply_trans(forward["mri_head_t"], points)
        faults.append(
            "The forward solution is in the MRI coordinate frame, so positions lie "
            f"{1e3 * _mean_distance(points, in_head):.0f} mm from the head coordinates "
            "that they are called. Compute it again with mne.make_forward_solution."
        )
    return faults


def _mean_distance(first: np.ndarray, second: np.ndarray) -> float:
    """Average the distances between the points that are known in both sets."""
    distances = np.linalg.norm(first - second, axis=1)
    return float(np.nansum(distances) / max(np.isfinite(distances).sum(), 1))
