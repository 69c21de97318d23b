"""
Where on the cortex is the response?
====================================

This example fits :class:`~mne_dynamics.KalmanEMInverse` to simulated trials on the
fsaverage5 cortex, which nilearn ships. It then checks that the estimate has kept the
response.
"""

# %%
# A forward solution on a real cortex
# -----------------------------------
# The template stands in for an MRI, and a simulation for a recording.
# :doc:`sample_auditory` starts from files instead.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from nilearn import datasets, plotting

import mne_dynamics as md

mne.set_log_level("WARNING")
meshes = datasets.load_fsaverage("fsaverage5")
with tempfile.TemporaryDirectory() as subjects_dir:
    folder = Path(subjects_dir, "fsaverage5", "surf")
    folder.mkdir(parents=True)
    for hemi, side in (("lh", "left"), ("rh", "right")):
        for name, kind in (("white", "white_matter"), ("sphere", "sphere")):
            mesh = meshes[kind].parts[side]
            mne.write_surface(folder / f"{hemi}.{name}", mesh.coordinates, mesh.faces)
    src = mne.setup_source_space("fsaverage5", "ico3", "white", subjects_dir, False)

info = md.simulation.make_info()
trans = mne.transforms.Transform(
    "mri", "head", mne.transforms.translation(0, 0.018, 0.025)
)
sphere = mne.make_sphere_model((0, 0, 0.04), None)
forward = mne.make_forward_solution(info, trans, src, sphere)
simulation = md.simulation.simulate_evoked(forward, info, snr=1, rng=7)
epochs = simulation.epochs

# %%
# Fit
# ---
# Epochs tell the noise better than their average does, and one half of them can judge
# what the other half gave. ``fit`` also takes an Evoked, or Raw with events.

evoked = epochs.average()
noise_cov = mne.compute_covariance(epochs, tmax=0)
inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs)
inverse

# %%
# Where is the response?
# ----------------------
# With an MRI and a 3D backend, ``stc.plot(subjects_dir=...)`` does this.

stc = inverse.get_response()
operator = mne.minimum_norm.make_inverse_operator(info, forward, noise_cov)
maps = {
    "Truth": simulation.stc,
    "Kalman EM": stc,
    "dSPM": mne.minimum_norm.apply_inverse(evoked, operator),
}
fig, axes = plt.subplots(2, 3, figsize=(9, 5), subplot_kw=dict(projection="3d"))
for row, (x, _, _) in zip(axes, simulation.centers, strict=True):
    # Each row looks at one of the two patches.
    index, side = (0, "left") if x < 0 else (1, "right")
    view = dict(
        hemi=side, view="lateral" if abs(x) > 0.02 else "medial", colorbar=False
    )
    used = src[index]["vertno"]
    points = meshes["pial"].parts[side].coordinates[used]
    points = (points + meshes["inflated"].parts[side].coordinates[used]) / 2
    mesh = points, np.searchsorted(used, src[index]["use_tris"])
    depth = datasets.load_fsaverage_data(data_type="sulcal").data.parts[side][used]
    for ax, (name, estimate) in zip(row, maps.items(), strict=True):
        size = abs(estimate.data).max(axis=1) / abs(estimate.data).max()
        colors = dict(cmap="YlOrRd", vmin=0, vmax=1, threshold=0.2, bg_map=depth)
        plotting.plot_surf(mesh, np.split(size, 2)[index], axes=ax, **view, **colors)
        ax.set_title(name)
fig.subplots_adjust(0, 0, 1, 0.92, 0, 0.1)

# %%
# Has the estimate kept the response?
# -----------------------------------
# The residual should look like the baseline. If it followed the data instead, signal
# would have been lost, and the fit would have warned.

fig = inverse.plot_fit(evoked)
