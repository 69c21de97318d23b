"""
Which signals drive which?
==========================

A multivariate autoregressive model, :class:`~mne_dynamics.MVAR`, predicts every
channel from the past of all. One fit gives spectra, coherence and the directed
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
# The criteria should have a minimum, the poles should lie below 1, and the residuals
# should be white, which a small p-value would deny.

fig = model.plot_order()
print(f"Largest pole: {model.spectral_radius():.2f}")
print(f"Whiteness of the residuals: p = {model.test_whiteness(raw)[1]:.2f}")

# %%
# Which links are direct?
# -----------------------
# The directed transfer function (DTF) also shows the indirect route from ``a`` to
# ``c``.

fig = model.plot_connectivity("dtf")

# %%
# Partial directed coherence (PDC) does not. The shading is its 95% confidence band.

bands = model.confidence_bands(raw, "pdc", rng=0)
fig = model.plot_connectivity("pdc", bands=bands)

# %%
# Which are significant?
# ----------------------
# Results are mne-connectivity's containers, as ``[source, target, ...]``. The p-values
# are adjusted for the false discovery rate.

pvalues = model.test_links(raw).get_data("dense")
alpha = model.granger_causality(band=(8, 13)).get_data("dense")
for source, target in np.argwhere(pvalues < 0.05):
    link = f"{model.ch_names_[source]} → {model.ch_names_[target]}"
    print(f"{link}: Granger causality at 8 to 13 Hz is {alpha[source, target]:.2f}")

# %%
# Groups of channels can be source and target too.

flow = model.granger_causality(groups={"early": ["a", "b"], "late": ["c", "d"]})
print("early → late: {1:.3f}, late → early: {2:.3f}".format(*flow.get_data("raveled")))
