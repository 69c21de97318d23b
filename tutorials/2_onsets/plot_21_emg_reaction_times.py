"""
How much of a reaction time is the muscle's?
============================================

One subject answered 16 stimuli with the left or the right hand. The onset in the
electromyogram (EMG) parts each reaction time in two: the premotor time, until the
muscle starts, and the motor time, until the button closes.
"""

# %%
# The trials
# ----------
# Each hand has a pair of electrodes. Leave the EMG unfiltered, since a zero-phase
# filter would smear each burst back in time.

# sphinx_gallery_thumbnail_number = 3
import matplotlib.pyplot as plt
import mne

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("emg_reaction_time")
raw = mne.io.read_raw(folder / "example_data.bdf", preload=True)
events = mne.find_events(raw, mask=255)
raw = mne.set_bipolar_reference(
    raw, ["EXG1", "EXG3"], ["EXG2", "EXG4"], ch_name=["left", "right"]
)
raw.pick(["left", "right"]).set_channel_types(dict(left="emg", right="emg"))

stimuli = mne.pick_events(events, [11, 12, 21, 22])
left, right = mne.pick_events(events, 100), mne.pick_events(events, 200)
presses = dict(left=left, right=right)
epochs = mne.Epochs(raw, stimuli, tmin=-0.5, tmax=1, baseline=None)

# %%
# Find and check the onsets
# -------------------------
# The presses pick out the burst that led to each. In the picture every burst should
# start at the line, and the least certain are on top.

detector = md.EMGOnsetDetector().fit(epochs, confirm_events=presses)
fig = detector.plot_bursts()

# %%
# Correct them by eye
# -------------------
# Put the bursts on the recording and open its browser. Press ``a``, tick "Draggable
# edges", and drag a mark; a right click deletes one. ``set_annotations`` then takes
# the marks back, and ``detector.save("onsets.h5")`` keeps them. None is moved here.

raw.set_annotations(detector.annotations_)
fig = raw.plot(start=50.3, duration=4, scalings=dict(emg=2e-3), show_scrollbars=False)
detector = detector.set_annotations(raw.annotations)

# %%
# The table
# ---------
# ``onset`` is the time from the stimulus, and ``delay`` that from the onset to the
# press. To add conditions, use ``table.join(epochs.metadata, on="selection")``.

table = detector.to_data_frame()
table[["epoch", "channel", "onset", "delay", "uncertainty", "snr"]].head().round(3)

# %%
# What a paper would say
# ----------------------
# Sixteen trials of one subject cannot compare the hands, or the kinds of stimulus.
# Nor is there a true onset to score against: a start that is weak at first has a
# larger uncertainty, and a rater might put it elsewhere.

ms = 1e3 * table[["onset", "delay", "uncertainty"]]
ms = ms.assign(total=ms["onset"] + ms["delay"]).sort_values("total")
fig, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ranks, spread = range(1, len(ms) + 1), 2 * ms["uncertainty"]
ax.barh(ranks, ms["onset"], xerr=spread, color="0.8", label="Premotor")
ax.barh(ranks, ms["delay"], left=ms["onset"], color="C1", label="Motor")
ax.set(xlabel="Time from the stimulus (ms)", ylabel="Trial, by reaction time")
fig.legend(title="Lines: ± 2 uncertainties", loc="outside upper center", ncols=2)

mean, sd = ms.mean(), ms.std()
print(
    f"In {len(ms)} trials, the reaction time was {mean.total:.0f} ± "
    f"{sd.total:.0f} ms (mean ± SD).\n"
    f"The premotor time was {mean.onset:.0f} ± {sd.onset:.0f} ms, and the "
    f"motor time {mean.delay:.0f} ± {sd.delay:.0f} ms.\n"
    f"The median uncertainty of an onset was {ms.uncertainty.median():.0f} ms."
)
