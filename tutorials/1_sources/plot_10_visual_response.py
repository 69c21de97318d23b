"""
Where is a visual response, and does it follow the reaction time?
=================================================================

One person saw a square 80 times and pressed a button, under 30 electrodes. This
example fits the response, checks the fit, names its sources, and tests the response
and its slope on the reaction time.
"""

# %%
# The trials
# ----------
# The reaction time becomes a column of the metadata. Trials without a press are
# left out.

# sphinx_gallery_thumbnail_number = 4
import tempfile
from pathlib import Path

import mne
import nibabel
import numpy as np
from nilearn import datasets, plotting

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("eeg_visual")
raw = mne.io.read_raw(folder / "test_raw.set", preload=True)
montage = mne.channels.read_custom_montage(folder / "test_chans.locs")
raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
raw.set_montage(montage).drop_channels(["EOG1", "EOG2"])
raw.set_eeg_reference(projection=True).filter(0.5, 30)

events, codes = mne.events_from_annotations(raw)
metadata, events, codes = mne.epochs.make_metadata(
    events, codes, 0, 1, raw.info["sfreq"], row_events=["square"]
)
epochs = mne.Epochs(raw, events, codes, -0.25, 0.75, metadata=metadata)
epochs = epochs.load_data()["rt > 0"]
noise_cov = mne.compute_covariance(epochs, tmax=0, method="shrunk")

# %%
# The head
# --------
# This person has no MRI, so the template cortex that nilearn ships is put in a
# sphere. With your own anatomy, read your forward solution instead.

scratch = tempfile.TemporaryDirectory()
subjects_dir, meshes = scratch.name, datasets.load_fsaverage("fsaverage5")
folds = datasets.load_fsaverage_data(data_type="sulcal").data.parts
shift = np.array([0, 18, -8])  # mm, from MNI coordinates to the sphere
(surf := Path(subjects_dir, "template", "surf")).mkdir(parents=True)
for hemi, side in (("lh", "left"), ("rh", "right")):
    nibabel.freesurfer.write_morph_data(surf / f"{hemi}.curv", folds[side])
    for kind in ("white_matter", "inflated", "sphere"):
        mesh = meshes[kind].parts[side]
        points = mesh.coordinates + shift * (kind != "sphere")
        path = surf / f"{hemi}.{kind.removesuffix('_matter')}"
        mne.write_surface(path, points, mesh.faces)

src = mne.setup_source_space("template", "ico3", "white", subjects_dir, False)
sphere = mne.make_sphere_model((0, 0, 0), 0.1)
forward = mne.make_forward_solution(raw.info, None, src, sphere)

# %%
# Fit, and check the fit
# ----------------------
# The residual should look like the baseline. The held-out R² says how well the
# currents from one half of the trials predict the average of the other half.

inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs, regressors=["rt"])
print(f"Held-out R²: {inverse.cv_score_:.2f}")
fig = inverse.plot_fit(epochs.average())

# %%
# Which sources?
# --------------
# Each outline holds its source with a probability of 95%. With 30 electrodes
# and a template head they are large: the data tell the side and the front from
# the back, and no more. The frontal pair lies just behind the eyes, whose
# movements were not removed here: clean your data before you read such a source.

fig = inverse.plot_response("square")
dipoles, regions = inverse.find_sources("square")
for k in range(min(len(dipoles), 4)):
    print(
        f"{k}: {1e9 * dipoles.amplitude[k]:3.0f} nA·m at {dipoles.times[k]:.2f} s, "
        f"somewhere in {np.mean(regions.data[:, k] > 0):.0%} of the cortex"
    )

# %%
# They are an ordinary :class:`mne.Dipole`, here in nilearn's glass brain.

glass = plotting.plot_markers(
    1e9 * dipoles.amplitude,
    1e3 * dipoles.pos - shift,
    node_cmap="YlOrRd",
    node_vmin=0,
    title="Sources (nA·m)",
)

# %%
# The response on the cortex
# --------------------------
# The estimate is an ordinary :class:`mne.SourceEstimate`, here at its peak
# and in nA·m.

view = dict(
    subjects_dir=subjects_dir,
    hemi="split",
    views=["lateral", "medial"],
    size=(700, 500),
    background="white",
    time_viewer=False,
    time_label=None,
    add_data_kwargs=dict(colorbar_kwargs=dict(n_labels=3, fmt="%.1f")),
)
stc = 1e9 * inverse.get_response("square")
if mne.viz.get_3d_backend():
    limits = dict(kind="percent", lims=[90, 96, 99.9])
    brain = stc.plot(initial_time=stc.get_peak()[1], clim=limits, **view)

# %%
# Is it real?
# -----------
# The p-values are corrected over all sources and times. The map shows
# -log10 p at the same moment, from p = 0.05.

p = inverse.test_response(epochs, "square", rng=0)
evidence = p.copy()
evidence.data = -np.log10(p.data)
if mne.viz.get_3d_backend():
    limits = dict(kind="value", lims=[1.3, 2, 3])
    tested = evidence.plot(initial_time=stc.get_peak()[1], clim=limits, **view)

# %%
# Does it follow the reaction time?
# ---------------------------------
# The slope is in A·m for each second of reaction time.

fig = inverse.plot_response("rt")
slope = inverse.test_response(epochs, "rt", rng=0)

# %%
# What a paper would say
# ----------------------
# The data cannot tell whether slow trials have a smaller wave or a later one:
# both give a slope. Nor does one person say anything of others. A corrected test
# shows that there is an effect, and not when it begins.

print(
    f"In {len(epochs)} trials, the response peaked at {stc.get_peak()[1]:.2f} s "
    f"(p = {p.data.min():.3f}) and varied with\nthe reaction time "
    f"(p = {slope.data.min():.3f}; both corrected over sources and times)."
)
scratch.cleanup()
