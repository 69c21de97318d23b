"""
When does the muscle start to contract?
=======================================

:func:`~mne_dynamics.find_emg_events` turns an electromyogram (EMG) into events, with
nothing to tune. This one has line noise, and heartbeats larger than the bursts.
"""

# %%
# For your own recording, leave the EMG unfiltered and name the channels. A tuple is
# a bipolar pair::
#
#     raw = mne.io.read_raw("my_raw.fif")
#     events = md.find_emg_events(raw, picks=[("EXG1", "EXG2")])

import mne

import mne_dynamics as md

mne.set_log_level("WARNING")
simulation = md.simulation.simulate_emg(
    60, snr=16, motor_units=60, hum=50, heartbeat=25, rng=0
)
raw = simulation.raw

detector = md.EMGOnsetDetector().fit(raw)
marked = raw.copy().set_annotations(detector.annotations_)
fig = marked.plot(duration=6, scalings=dict(emg=2e-4), show_scrollbars=False)

# %%
# What the detector saw
# ---------------------
# Line noise and heartbeats are subtracted first. A burst is where the power of what is
# left stays above that of rest.

fig = detector.plot(tmin=0, tmax=6)

# %%
# Weak activity before the movement
# ---------------------------------
# Subjects often tense a muscle while they wait. The onset is that of the movement.

tense = md.simulation.simulate_emg(30, snr=30, tone=10, motor_units=60, rng=0)
fig = md.EMGOnsetDetector().fit(tense.raw).plot(tmin=0, tmax=4)

# %%
# The other two methods
# ---------------------
# The F1 score is 1 when every burst is found and nothing else. Methods that judge a
# moving window notice a burst later.

for method in ("likelihood", "window_variance", "mixture"):
    scores = md.simulation.score_onsets(md.find_emg_events(raw, method), simulation)
    print(f"{method:>15}: F1 {scores['f1']:.2f}, error {1e3 * scores['error']:.0f} ms")
