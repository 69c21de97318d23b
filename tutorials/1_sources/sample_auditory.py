"""
A real recording: from trials to a test and an interval
=======================================================

MNE's sample data hold MEG and EEG during tones to the left and to the right ear. This
example localises the response, tests it, and measures it in the left
auditory cortex. The first run downloads the data, which are large. If they were absent
when this page was built, it shows the code alone.
"""

# %%
# The usual ingredients
# ---------------------

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
root = mne.datasets.sample.data_path()
folder = root / "MEG" / "sample"
raw = mne.io.read_raw(folder / "sample_audvis_filt-0-40_raw.fif")
events = mne.read_events(folder / "sample_audvis_filt-0-40_raw-eve.fif")
forward = mne.read_forward_solution(folder / "sample_audvis-meg-eeg-oct-6-fwd.fif")

names = {"auditory/left": 1, "auditory/right": 2}
epochs = mne.Epochs(
    raw, events, names, -0.2, 0.5, reject=dict(eog=150e-6), preload=True
)
noise_cov = mne.compute_covariance(epochs, tmax=0)
evoked = epochs.average()

# %%
# Fit, and check the fit
# ----------------------
# The held-out R² says how well the currents from one half of the trials predict the
# average of the other half.

inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs)
print(f"Held-out R²: {inverse.cv_score_:.2f}")
fig = inverse.plot_fit(evoked)

# %%
# Where is the response, and is it real?
# --------------------------------------
# The tag ``"auditory"`` pools both ears. The outlines hold each source with a
# probability of 95%.

fig = inverse.plot_response("auditory", tmin=0.07, tmax=0.12)
stc = inverse.get_response("auditory")
if mne.viz.get_3d_backend():
    brain = stc.plot(subjects_dir=root / "subjects", hemi="split", initial_time=0.09)

found = inverse.test_response(epochs, "auditory", rng=0)
print(f"The least p-value is {found.data.min():.3f}, corrected.")

# %%
# Do the ears differ?
# -------------------

p = inverse.test_response(epochs, {"right": 1, "left": -1}, rng=0)
print(f"{np.sum(p.data.min(axis=1) < 0.05)} sources differ at p < 0.05, corrected.")

# %%
# How large is it in the left auditory cortex?
# --------------------------------------------
# The region comes from an atlas, and includes the neighbours of Heschl's gyrus. Its
# net moment has three components; this is the vertical one, with 95% intervals.

parts = "(transversetemporal|superiortemporal|supramarginal|insula)-lh"
labels = mne.read_labels_from_annot(
    "sample", regexp=parts, subjects_dir=root / "subjects"
)
region = sum(labels[1:], labels[0])

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for ear in ("left", "right"):
    mean, std = inverse.get_moment(region, ear)
    center, margin = 1e9 * mean.get_data("z")[0], 1e9 * 1.96 * std.get_data("z")[0]
    ax.fill_between(mean.times, center - margin, center + margin, alpha=0.25)
    ax.plot(mean.times, center, label=f"{ear.capitalize()} ear")
ax.set(xlabel="Time (s)", ylabel="Moment along z (nA·m)")
legend = ax.legend()
