"""
Movement onsets from the EMG
============================

:func:`~mne_dynamics.find_emg_events` turns a myogram into events, with nothing to
tune. This one has mains hum, and heartbeats that are larger than the bursts.
"""

# %%
# For your own recording, leave the EMG unfiltered and name the channels. A tuple is
# a bipolar pair, and button presses can pick out the bursts that matter::
#
#     raw = mne.io.read_raw("my_raw.fif")
#     detector = md.EMGOnsetDetector(picks=[("EXG1", "EXG2")])
#     detector.fit(raw, confirm_events=mne.find_events(raw))

import mne

import mne_dynamics as md

mne.set_log_level("WARNING")
simulation = md.simulation.simulate_emg(60, snr=14, hum=50, heartbeat=25, rng=0)
raw = simulation.raw

detector = md.EMGOnsetDetector().fit(raw)
marked = raw.copy().set_annotations(detector.annotations_)
fig = marked.plot(duration=6, scalings=dict(emg=2e-4), show_scrollbars=False)

# %%
# Are the onsets right?
# ---------------------
# The first figure shows what the detector saw once hum and heartbeats were gone. In
# the second, every burst should start at the line.

fig = detector.plot(tmin=0, tmax=6)
fig = detector.plot_bursts()

# %%
# How do the paper's two methods compare?
# ---------------------------------------

for method in ("likelihood", "window_variance", "mixture"):
    scores = md.simulation.score_onsets(md.find_emg_events(raw, method), simulation)
    print(f"{method:>15}: F1 {scores['f1']:.2f}, error {1e3 * scores['error']:.0f} ms")

fig = md.EMGOnsetDetector("mixture").fit(raw).plot_components(tmin=0, tmax=6)

# %%
# Which sensors respond to the movement?
# --------------------------------------

info = md.simulation.make_info()
tapping = md.simulation.simulate_tapping(md.simulation.make_forward(info), info, rng=0)
events = md.find_emg_events(tapping.raw)
epochs = mne.Epochs(tapping.raw, events, tmin=-0.5, tmax=0.4, baseline=(None, -0.2))
evoked = epochs.average()
names, scores = md.rank_channels(evoked)
print(dict(zip(names[:3], scores[:3].round(1).tolist(), strict=True)))
fig = evoked.plot(picks=names[:5], spatial_colors=False)
