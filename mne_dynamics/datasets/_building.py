"""Recipes for the files that are public only in another form.

Each takes the name of a file within its data set, and the path to write it to.
"""

import shutil
from pathlib import Path

import mne
import numpy as np

_IN_MNE = Path(mne.__file__).parent / "data" / "fsaverage"


def _template(file: Path, out: Path) -> None:
    """Make fsaverage5 from nilearn's surfaces and MNE's fsaverage."""
    from nibabel import freesurfer
    from nilearn import datasets

    side, kind = "left" if file.name[0] == "l" else "right", file.name.split(".")[1]
    if kind == "curv":
        values = datasets.load_fsaverage_data(data_type="curvature").data
        freesurfer.write_morph_data(out, values.parts[side])
    elif file.parent.name == "surf":
        mesh = datasets.load_fsaverage()[kind.replace("white", "white_matter")]
        mne.write_surface(out, mesh.parts[side].coordinates, mesh.parts[side].faces)
    elif kind == "aparc":
        labels, *table = freesurfer.read_annot(mne.datasets.fetch_fsaverage() / file)
        # The vertices of fsaverage5 are the first of fsaverage.
        count = datasets.load_fsaverage()["sphere"].parts[side].n_vertices
        freesurfer.write_annot(out, labels[:count], *table)
    elif "1280x3" in file.name:
        subjects = mne.datasets.fetch_fsaverage().parent
        layers = mne.make_bem_model("fsaverage", 3, subjects_dir=subjects)
        mne.write_bem_surfaces(out, layers)
    elif "1280" in file.name:
        (skull,) = mne.read_bem_surfaces(_IN_MNE / "fsaverage-inner_skull-bem.fif")
        (bem := out.parent / "template" / "bem").mkdir(parents=True)
        mne.write_surface(bem / "inner_skull.surf", 1e3 * skull["rr"], skull["tris"])
        layers = mne.make_bem_model("template", 3, [0.3], out.parent)
        mne.write_bem_surfaces(out, layers)
    else:
        shutil.copyfile(_IN_MNE / file.name.replace("fsaverage5", "fsaverage"), out)


def _auditory(file: Path, out: Path) -> None:
    """Take the left-ear average and its noise covariance from MNE's sample data."""
    folder = mne.datasets.sample.data_path() / "MEG" / "sample"
    if file.name == "noise-cov.fif":
        shutil.copyfile(folder / "sample_audvis-cov.fif", out)
    else:
        evoked = mne.read_evokeds(folder / "sample_audvis-ave.fif", "Left Auditory")
        evoked.pick(["meg", "eeg"]).resample(250).save(out)


def _sample_cortex(file: Path, out: Path) -> None:
    """Decimate a white surface of MNE's sample subject to 1,026 vertices."""
    subjects = mne.datasets.sample.data_path() / "subjects"
    src = mne.setup_source_space("sample", "oct5", "white", subjects, add_dist=False)
    part = src[file.name.startswith("rh")]
    tris = np.searchsorted(part["vertno"], part["use_tris"])
    mne.write_surface(out, 1e3 * part["rr"][part["vertno"]], tris)


RECIPES = {
    "subjects/fsaverage5": _template,
    "subjects/sample": _sample_cortex,
    "meg_auditory_55": _auditory,
}
