"""
A finger-tapping study, from Raw to connectivity
================================================

The methods in one script: the muscle gives the events, the noise is modelled in
space and time, sources are estimated, and two regions are tested for coupling.
"""

# %%
# For your own study, read these instead::
#
#     raw = mne.io.read_raw("my_raw.fif", preload=True)
#     forward = mne.read_forward_solution("my-fwd.fif")
#     labels = mne.read_labels_from_annot("me", regexp="precentral")

import matplotlib.pyplot as plt
import mne

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info(sfreq=600)
forward = md.simulation.make_forward(info)
tapping = md.simulation.simulate_tapping(forward, info, rng=0)
raw, labels = tapping.raw, tapping.labels

# %%
# When did the finger move?
# -------------------------
# Onsets are found at the recording's own rate, since resampling smears a burst back
# in time and removes much of its power. The events are then resampled with the data.
# The brain leads the muscle, so the baseline ends early.

detector = md.EMGOnsetDetector().fit(raw)
raw, events = raw.resample(200, events=detector.events_)
epochs = mne.Epochs(
    raw, events, tmin=-0.6, tmax=0.4, baseline=(None, -0.2), picks="meg"
)
evoked = epochs.average()
fig = evoked.plot_joint(times=[0.02, 0.1], picks="mag")
names, scores = md.rank_channels(evoked)
print("The sensors that respond best:", ", ".join(names[:3]))

# %%
# Which regions respond?
# ----------------------

cov = md.compute_structured_covariance(epochs, tmax=-0.2, model="orthogonal")
inverse = md.KalmanEMInverse(forward, cov).fit(epochs)
stc = inverse.get_response(pick_ori="normal")
courses = stc.extract_label_time_course(labels, forward["src"], mode="pca_flip")

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(stc.times, 1e9 * courses.T, label=[label.name for label in labels])
ax.set(xlabel="Time from the muscle's onset (s)", ylabel="Current (nA·m)")
legend = ax.legend()

# %%
# Does one drive the other?
# -------------------------
# Single-trial estimates hold the ongoing activity too. The left source drives the
# right one at 20 Hz. Any inverse mixes sources a little, and a smoother mixes past
# and future, so read the difference between the directions, not a weak link.

stcs = inverse.apply(epochs, pick_ori="normal", return_generator=True)
trials = mne.extract_label_time_course(stcs, labels, forward["src"], mode="mean_flip")
model = md.MVAR(8, subtract_evoked=True)
model.fit(trials, sfreq=raw.info["sfreq"], names=[label.name for label in labels])
fig = model.plot_connectivity("gc", freqs=range(3, 61))

# %%
# Keep the diagnostics
# --------------------
# ``report.save("tapping.html")`` writes them to one page.

report = mne.Report(title="Finger tapping")
for fitted in (detector, cov, inverse, model):
    md.add_to_report(report, fitted)
print(report)
