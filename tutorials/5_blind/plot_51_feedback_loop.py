"""
What filter leads from one region to another?
=============================================

A loop is simulated here, so that the paths in both directions are known.
Two auditory sources drive each other, under stronger background. The stimulus
serves only to find them: the paths come from their ongoing activity.
"""

# %%
# For your own recording, name a pair of gradiometers over each region, and give the
# rate of the stimulus, or its events if it is jittered::
#
#     raw = mne.io.read_raw("my_raw.fif")
#     picks = [("MEG 0242", "MEG 0243"), ("MEG 1332", "MEG 1333")]

import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info(sfreq=350)
pairs = mne.pick_types(info, meg="grad").reshape(-1, 2)
info = mne.pick_info(info, pairs[::2].ravel())
tones = md.simulation.simulate_tones(md.simulation.make_forward(info), info, rng=0)
raw, picks = tones.raw, tones.picks

ident = md.BlindIdentification(picks=picks).fit(raw, freq=0.4556)
ident

# %%
# Which components follow the tones?
# ----------------------------------
# The sensors are separated by second-order blind identification,
# :class:`~mne_dynamics.SOBI`, which works like MNE's independent component analysis.
# Alone, it is ``md.SOBI().fit(raw)``.

indices, scores = ident.sobi_.find_periodic_components(raw, freq=0.4556)
print(indices, scores[indices].round(2))
fig = ident.sobi_.plot_components(indices)

# %%
# What are the paths?
# -------------------
# A path is the filter through which one site drives the other. The thin lines
# are higher orders. Paths can be trusted where they agree.

fig = ident.plot_singular_values()

# %%

fig = ident.plot_bode(freqs=np.arange(101))

# %%

fig = ident.plot_impulse_response(duration=0.06)

# %%

freqs = [10, 30, 60]
gains = abs(ident.transfer_function(freqs=freqs).get_data("dense")[0, 1])
radii = ident.confidence_bands(freqs=freqs, rng=0).get_data("dense")[0, 1]
truth = abs(tones.transfer_function(freqs)[0, 1])
for row in zip(freqs, gains, radii, truth, strict=True):
    print("{} Hz: gain {:.2f} ± {:.2f}, truly {:.2f}".format(*row))

# %%
# Does one average predict the other?
# -----------------------------------
# Only in part, and rightly so: here the tone reaches both sources directly.

evoked = mne.Epochs(raw, tones.events, tmin=-0.1, tmax=0.4).average()
fig = ident.plot_prediction(evoked)
