"""
How does coupling change around an event?
=========================================

:class:`~mne_dynamics.SlidingMVAR` fits an autoregressive model to each short window,
pooling all trials. When a finger lands, sources fall into step. The sensors then become
more predictable, and the log determinant of the residuals' covariance dips.
"""

import mne

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info()
tapping = md.simulation.simulate_tapping(md.simulation.make_forward(info), info, rng=0)
sliding = md.SlidingMVAR(window=0.1, step=0.02, n_components=30)
sliding.fit(tapping.raw, events=tapping.contacts)

# %%
# One order was chosen for all windows. The lower panel is the average at the strongest
# sensor. ``sliding.connectivity("coh")`` would give a measure by frequency and time.

fig = sliding.plot_synchronization()
