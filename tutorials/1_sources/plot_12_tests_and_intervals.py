"""
Do two conditions differ, and by how much?
==========================================

A permutation test says where and when they differ. The net moment of a region says
by how much, with an interval.
"""

# %%
# One patch of cortex responds to loud and to soft tones, twice as strongly to the
# loud ones. There are 30 of those and 60 soft ones.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info(meg=None, eeg="biosemi64", sfreq=100)
forward = md.simulation.make_forward(info, grade=3)
options = dict(n_patches=1, n_trials=90, rng=1)
simulation = md.simulation.simulate_evoked(forward, info, snr=2, **options)
noise = md.simulation.simulate_evoked(forward, info, snr=0, **options).epochs.get_data()

events = simulation.events.copy()
events[::3, 2] = 2
data = noise + events[:, 2, None, None] * (simulation.epochs.get_data() - noise)
names = {"tone/soft": 1, "tone/loud": 2}
epochs = mne.EpochsArray(data, info, events, -0.2, names, baseline=(None, 0))

noise_cov = mne.compute_covariance(epochs, tmax=0)
inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs)

# %%
# Where and when do they differ?
# ------------------------------
# A contrast is a dict of weights. The p-values are corrected over all sources and
# times, so they can be thresholded as they are.

contrast = {"loud": 1, "soft": -1}
p = inverse.test_response(epochs, contrast, rng=0)
sources, times = np.nonzero(p.data < 0.05)
away = 1e3 * np.linalg.norm(forward["source_rr"] - simulation.centers, axis=1)
print(
    f"{len(set(sources))} of {len(p.data)} sources differ, from "
    f"{p.times[times.min()]:.2f} to {p.times[times.max()]:.2f} s, at most "
    f"{away[sources].max():.0f} mm from the true patch."
)
fig = inverse.plot_response(contrast)

# %%
# By how much?
# ------------
# The current of one grid point is not identified, but the net moment of a region is.
# Choose the region beforehand, as from an atlas, and let it reach well beyond the
# source. The bands are 95% intervals.

left, right = (
    mne.Label(part["vertno"][near], hemi=hemi)
    for part, near, hemi in zip(
        forward["src"], np.split(away < 30, 2), ("lh", "rh"), strict=True
    )
)
mean, std = inverse.get_moment(left + right, contrast)

normals = mne.convert_forward_solution(forward, True, force_fixed=True)["source_nn"]
truth = normals.T @ simulation.stc.data
fig, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
for k, ax in enumerate(axes):
    center, margin = 1e9 * mean.data[k], 1e9 * 1.96 * std.data[k]
    ax.fill_between(mean.times, center - margin, center + margin, alpha=0.25)
    ax.plot(mean.times, center, label="Estimate")
    ax.plot(mean.times, 1e9 * truth[k], "k:", label="Truth")
    ax.set(xlabel="Time (s)", title=f"Along {mean.ch_names[k]}")
axes[0].set_ylabel("Loud less soft (nA·m)")
legend = axes[0].legend()
