"""The source space that people share, and where each one's sources lie in it."""

from collections.abc import Sequence

import mne
import numpy as np

_MIN_SHARED = 0.5  # of the template's sources: a forward with fewer has another grid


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
    # A grid may be moved, turned and scaled, which leaves these radii as they are.
    radii = [np.linalg.norm(p["rr"] - p["rr"].mean(axis=0), axis=1) for p in (a, b)]
    return np.allclose(radii[0] * radii[1].max(), radii[1] * radii[0].max(), atol=1e-5)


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
    originals = np.full(part["np"], -1)
    originals[ours] = theirs
    found = originals[part["vertno"]]
    known = (
        np.array_equal(originals[ours], theirs)
        and np.isin(found, template["vertno"]).all()
    )
    return found if known else None


def template_rows(
    src: mne.SourceSpaces, template: mne.SourceSpaces, morphed: bool
) -> np.ndarray:
    """Find the row of the template for each source of a forward solution."""
    rows, start = [], 0
    for part, whole in zip(src, template, strict=False):
        found = _originals(part, whole) if morphed or _same_mesh(part, whole) else None
        if found is not None:
            rows.append(start + np.searchsorted(whole["vertno"], found))
        start += len(whole["vertno"])
    if (
        not len(rows) == len(src) == len(template)
        or sum(map(len, rows)) < _MIN_SHARED * start
    ):
        raise ValueError(
            "The source space of the forward solution is not that of "
            f"{'src' if morphed else 'person 0'}, nor most of it. Make each forward "
            "solution from one template, with mne.morph_source_spaces for other "
            "anatomies, and pass that template as src."
        )
    return np.concatenate(rows)
