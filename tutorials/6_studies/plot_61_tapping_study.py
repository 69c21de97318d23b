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
signals = inverse.extract_label_data(epochs, labels)

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(signals.times, 1e9 * signals.average().data.T, label=signals.ch_names)
ax.set(xlabel="Time from the muscle's onset (s)", ylabel="Current (nA·m)")
legend = ax.legend()

# %%
# Does one drive the other?
# -------------------------
# Single trials hold the ongoing activity too. In this simulation the left source
# drives the right one at 20 Hz. Any inverse mixes sources a little, so the links are
# tested with time reversal.

model = md.MVAR(8, subtract_evoked=True).fit(signals)
p = model.test_links(signals, time_reversed=True).get_data("dense")
print(f"Left to right: p = {p[0, 1]:.2g}. Right to left: p = {p[1, 0]:.2g}.")
fig = model.plot_connectivity("gc", freqs=range(3, 61))

# %%
# Keep the diagnostics
# --------------------
# ``report.save("tapping.html")`` writes them to one page.

report = mne.Report(title="Finger tapping")
for fitted in (detector, cov, inverse, model):
    md.add_to_report(report, fitted)
print(report)
