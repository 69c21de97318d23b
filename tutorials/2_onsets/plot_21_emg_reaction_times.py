"""
How long is the reaction time in each trial?
============================================

From cued trials to a table for statistics, by way of checking the onsets in the
electromyogram (EMG) and correcting one.
"""

# %%
# In this simulated study, responses to a hard cue come 60 ms later than those to an
# easy one, and every third response is feeble. A button closes 90 ms after the muscle
# starts. For your own study, take the cues and presses from :func:`mne.find_events`.

import mne
import numpy as np
import pandas as pd

import mne_dynamics as md

mne.set_log_level("WARNING")
rng = np.random.default_rng(0)
cues, hard = np.arange(1, 25) * 2.0, np.arange(24) % 2 == 1
onsets = cues + rng.normal(0.25, 0.02, 24) + 0.06 * hard
simulation = md.simulation.simulate_emg(
    51, onsets=onsets, snr=25, light=12, motor_units=60, rng=0
)
raw, presses = simulation.raw, simulation.events + [90, 0, 0]
events = np.column_stack([raw.time_as_index(cues), np.zeros(24, int), 1 + hard])
metadata = pd.DataFrame(dict(cue=np.where(hard, "hard", "easy")))
epochs = mne.Epochs(raw, events, tmin=-0.3, tmax=0.9, metadata=metadata, preload=True)

# %%
# Find and check the onsets
# -------------------------
# The presses pick out the burst that led to each. In the picture every burst should
# start at the line, and the least certain are on top.

detector = md.EMGOnsetDetector().fit(epochs, confirm_events=presses)
fig = detector.plot_bursts()

# %%
# Correct one
# -----------
# Put the bursts on the recording and open its browser. Press ``a``, tick "Draggable
# edges", and drag a mark; a right click deletes one. Here a line of code stands in for
# the mouse, and moves the most doubtful onset to where the simulation put it.

raw.set_annotations(raw.annotations + detector.annotations_)
doubtful = detector.confidence_.argmin()
fig = raw.plot(
    start=cues[doubtful], duration=1, scalings=dict(emg=1e-4), show_scrollbars=False
)
raw.annotations.onset[doubtful] = onsets[doubtful]
detector = detector.set_annotations(raw.annotations)

# %%
# Take the table to your statistics
# ---------------------------------
# ``onset`` is the time from the cue, and ``delay`` that from the onset to the press,
# both in seconds. ``detector.save("onsets.h5")`` keeps the corrections.

table = detector.to_data_frame().join(epochs.metadata, on="selection")
table[["epoch", "cue", "onset", "delay", "snr", "uncertainty"]].head().round(3)

# %%
# The means of the two conditions, in milliseconds:

(1e3 * table.groupby("cue")[["onset", "delay"]].mean()).round()
