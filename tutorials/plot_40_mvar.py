"""
Directed connectivity from Raw
==============================

One :class:`~mne_dynamics.MVAR` fit gives spectra, coherence and the directed
measures. In this network ``a`` drives ``b``, ``b`` drives ``c``, and ``d`` is alone.
"""

# %%
# For your own recording, resample rather than low-pass filter::
#
#     raw = mne.io.read_raw("my_raw.fif", preload=True).resample(200)
#     model = md.MVAR(picks=["C3", "Cz", "C4"]).fit(raw)

import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
raw, _ = md.simulation.simulate_chain(rng=0)
model = md.MVAR(max_order=10).fit(raw)
model

# %%
# Is the model adequate?
# ----------------------

fig = model.plot_order()
print(f"Largest pole: {model.spectral_radius():.2f}")
print(f"Whiteness of the residuals: p = {model.test_whiteness(raw)[1]:.2f}")

# %%
# Which links are direct?
# -----------------------
# The DTF also shows the indirect route from ``a`` to ``c``. Conditional Granger
# causality does not.

fig = model.plot_connectivity("dtf")

# %%

fig = model.plot_connectivity("gc")

# %%
# Results are mne-connectivity's containers, as ``[source, target, ...]``.

pvalues = model.test_links(raw).get_data("dense")
for source, target in np.argwhere(pvalues < 0.05):
    print(model.ch_names_[source], "→", model.ch_names_[target])

# %%
# How does it change over time?
# -----------------------------
# Each window of :class:`~mne_dynamics.SlidingMVAR` pools all trials. When a finger
# lands, sources fall into step and the log determinant of the residuals dips.

info = md.simulation.make_info()
tapping = md.simulation.simulate_tapping(md.simulation.make_forward(info), info, rng=0)
sliding = md.SlidingMVAR(3, window=0.1, step=0.02, n_components=30)
fig = sliding.fit(tapping.raw, events=tapping.contacts).plot_synchronization()
