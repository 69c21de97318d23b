"""The source space that subjects share, and where each one's sources lie in it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.spatial import KDTree

_MIN_SHARED = 0.5  # of the template's sources: a forward with fewer has another grid
_REACH = 0.75  # of a grid's spacing: a point further from all its sources lies in a gap


class Match(NamedTuple):
    """How a subject's sources and the template's correspond."""

    rows: np.ndarray  # the template's source for each of the subject's
    columns: np.ndarray  # the subject's for each of the template's, or else -1


def _copy(src: mne.SourceSpaces, vertices: Sequence[np.ndarray]) -> mne.SourceSpaces:
    """Copy what results need of a source space, with other vertices."""
    parts = []
    for part, vertno in zip(src, vertices, strict=True):
        inuse = np.isin(np.arange(part["np"]), vertno).astype(int)
        dropped = dict.fromkeys(("dist", "dist_limit", "pinfo", "patch_inds"))
        parts.append(
            part | dropped | dict(vertno=vertno, inuse=inuse, nuse=len(vertno))
        )
    return mne.SourceSpaces(parts, dict(src.info))


def _same_mesh(a: dict, b: dict) -> bool:
    """Tell whether two parts have one set of candidate points, if not in one place."""
    if a["type"] != b["type"] or a["np"] != b["np"]:
        return False
    if a["type"] == "surf":
        return np.array_equal(a["tris"], b["tris"])
    # A grid may be moved, turned, and scaled along each axis.
    ours, theirs = (part["rr"] - part["rr"].mean(axis=0) for part in (a, b))
    mapped = ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0]
    return np.allclose(mapped, theirs, atol=1e-5)


def make_template(
    src: mne.SourceSpaces | None, forwards: Sequence[mne.Forward]
) -> mne.SourceSpaces:
    """Copy the given template, or else join the sources of all on the first's grid."""
    if src is not None:
        return _copy(src, [part["vertno"] for part in src])
    first = forwards[0]["src"]
    alike = [
        forward["src"]
        for forward in forwards
        if len(forward["src"]) == len(first)
        and all(map(_same_mesh, forward["src"], first))
        and forward["nsource"] * _MIN_SHARED <= forwards[0]["nsource"]
    ]
    joined = [
        np.concatenate([each[k]["vertno"] for each in alike]) for k in range(len(first))
    ]
    return _copy(first, [np.unique(vertno) for vertno in joined])


def _originals(part: dict, template: dict) -> np.ndarray | None:
    """Give the template's vertex for each source, which morphing has renumbered.

    Morphing keeps the order of the triangles between the sources.
    """
    if _same_mesh(part, template) and np.isin(part["vertno"], template["vertno"]).all():
        return part["vertno"]
    ours, theirs = part.get("use_tris"), template.get("use_tris")
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return None
    # The corners at which the template has lost its sources tell nothing.
    kept, originals = np.isin(theirs, template["vertno"]), np.full(part["np"], -1)
    originals[ours[kept]] = theirs[kept]
    found = originals[part["vertno"]]
    known = np.array_equal(originals[ours[kept]], theirs[kept]) and found.min() >= 0
    return found if known else None


def _on_spheres(part: dict, template: dict, hemi: str, folder: Any) -> Match | None:
    """Pair the nearest sources on FreeSurfer's registered spheres."""
    names = [each.get("subject_his_id", "") for each in (part, template)]
    if folder is None or not all(names) or {part["type"], template["type"]} != {"surf"}:
        return None
    ours, theirs = (
        KDTree(
            mne.read_surface(Path(folder, name, "surf", f"{hemi}.sphere.reg"))[0][
                each["vertno"]
            ]
        )
        for name, each in zip(names, (part, template), strict=True)
    )
    spacing = max(np.median(t.query(t.data, [2])[0]) for t in (ours, theirs))
    distances, columns = ours.query(theirs.data)
    columns[distances > _REACH * spacing] = -1
    return Match(theirs.query(ours.data)[1], columns)


def match_sources(
    src: mne.SourceSpaces, template: mne.SourceSpaces, given: bool, subjects_dir: Any
) -> Match:
    """Match a subject's sources to a ``given`` template, or else to the first's."""
    rows, columns, start, own_start = [], [], 0, 0
    folder = (subjects_dir or mne.get_config("SUBJECTS_DIR")) if given else None
    for k, (part, whole) in enumerate(zip(src, template, strict=False)):
        found = _originals(part, whole) if given or _same_mesh(part, whole) else None
        if found is not None:
            places = np.searchsorted(whole["vertno"], found)
            match = Match(places, np.full(len(whole["vertno"]), -1))
            match.columns[places] = np.arange(len(places))
        elif nearest := _on_spheres(part, whole, ("lh", "rh")[k % 2], folder):
            match = nearest
        else:
            break
        rows.append(start + match.rows)
        columns.append(np.where(match.columns < 0, -1, own_start + match.columns))
        start, own_start = start + len(match.columns), own_start + len(match.rows)
    if len(rows) == len(src) == len(template):
        match = Match(np.concatenate(rows), np.concatenate(columns))
        if np.mean(match.columns >= 0) >= _MIN_SHARED:
            return match
    raise ValueError(
        "The source space of the forward solution is not that of "
        f"{'src' if given else 'subject 0'}, nor most of it. Make each from one "
        "template, with mne.morph_source_spaces, and pass that template as src. "
        "For a cortex that was set up apart, was restricted after morphing, or has an "
        "integer spacing, pass subjects_dir to fit as well."
    )
