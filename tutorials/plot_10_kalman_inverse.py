"""
Sources with their uncertainty, on the cortex
=============================================

:class:`~mne_dynamics.KalmanEMInverse` learns how ongoing activity evolves, and with
that tells the response from the background. This example uses the fsaverage5 cortex
that nilearn ships.
"""

# %%
# A forward solution on a real cortex
# -----------------------------------
# With an MRI of your own, skip this part and read your files::
#
#     forward = mne.read_forward_solution("my-fwd.fif")
#     epochs = mne.read_epochs("my-epo.fif")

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
    src = mne.setup_source_space("fsaverage5", "ico4", "white", subjects_dir, False)

info = md.simulation.make_info()
trans = mne.transforms.Transform(
    "mri", "head", mne.transforms.translation(0, 0.018, 0.025)
)
sphere = mne.make_sphere_model((0, 0, 0.04), None)
forward = mne.make_forward_solution(info, trans, src, sphere)
simulation = md.simulation.simulate_evoked(forward, info, snr=1, rng=4)
epochs = simulation.epochs

# %%
# Fit
# ---
# ``fit`` also takes Epochs with several conditions, or Raw with events.

evoked = epochs.average()
noise_cov = mne.compute_covariance(epochs, tmax=0)
inverse = md.KalmanEMInverse(forward, noise_cov).fit(evoked)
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
# How sure is it?
# ---------------
# The posterior standard deviation of one source is large, since its neighbours could
# stand in for it. ``output="zscore"`` gives a map that reads like dSPM.

mean = inverse.get_response(pick_ori="normal")
std = inverse.get_response(pick_ori="normal", output="std")
peak = abs(mean.data).max(axis=1).argmax()
center, margin = 1e9 * mean.data[peak], 1e9 * 1.96 * std.data[peak]
fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.fill_between(mean.times, center - margin, center + margin, alpha=0.25)
ax.plot(mean.times, center)
ax.set(xlabel="Time (s)", ylabel="Current (nA·m)", title="The strongest source")

# %%
# What is left at the sensors?
# ----------------------------

fig, axes = plt.subplots(2, 1, figsize=(6, 4.5), layout="constrained")
for ax, data, name in zip(
    axes, (evoked, inverse.get_residual(evoked)), ("Average", "Residual"), strict=True
):
    data.plot(
        "grad", axes=ax, titles=dict(grad=name), ylim=dict(grad=(-150, 150)), show=False
    )

# %%
# What was learned about the background?
# --------------------------------------

fig = inverse.plot_convergence()
fig = inverse.plot_coupling()
