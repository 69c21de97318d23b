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
simulation = md.simulation.simulate_evoked(forward, info, snr=0.7, rng=3)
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
fig, axes = plt.subplots(1, 3, figsize=(9, 4), subplot_kw=dict(projection="3d"))
for ax, (name, estimate) in zip(axes, maps.items(), strict=True):
    size = abs(estimate.data).max(axis=1) / abs(estimate.data).max()
    for part, side, values in zip(
        src, ("left", "right"), np.split(size, 2), strict=True
    ):
        points = meshes["inflated"].parts[side].coordinates
        points = points + [-45 if side == "left" else 45, 0, 0]
        mesh = points[part["vertno"]], np.searchsorted(part["vertno"], part["use_tris"])
        options = dict(cmap="Reds", vmin=0, vmax=1, colorbar=False)
        plotting.plot_surf(mesh, values, view="dorsal", axes=ax, **options)
    ax.set(title=name, xlim=(-100, 100), ylim=(-100, 100), zlim=(-75, 75))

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
        "grad", axes=ax, titles=dict(grad=name), ylim=dict(grad=(-40, 40)), show=False
    )

# %%
# What was learned about the background?
# --------------------------------------

fig = inverse.plot_convergence()
fig = inverse.plot_coupling()
