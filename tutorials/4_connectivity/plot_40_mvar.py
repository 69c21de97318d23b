"""
Does the sound drive the spikes?
================================

A grasshopper's auditory receptor was played noise for 10 s. The sound was made in
advance, so the true direction is known. A multivariate autoregressive model,
:class:`~mne_dynamics.MVAR`, is given both signals and not told which is which.
"""

# %%
# The signals
# -----------
# Both are put in bins of 1 ms. The sound was made as Gaussian noise in decibels, below
# 200 Hz. A Raw or Epochs would go in as it is, with ``picks`` naming the channels.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("known_direction")
envelope = np.loadtxt(folder / "grasshopper_stimulus1.txt")[:, 1]
spikes = np.loadtxt(folder / "grasshopper_spike_times1.txt") / 1e6
sound = 20 * np.log10(envelope).reshape(10_000, -1).mean(axis=1)
data = np.array([sound, np.histogram(spikes, 10_000, (0, 10))[0]])

fig, ax = plt.subplots(figsize=(7, 2.4), layout="constrained")
ax.plot(np.arange(300) / 1000, sound[:300])
ax.plot(spikes[spikes < 0.3], 0 * spikes[spikes < 0.3], "k|")
labels = ax.set(xlabel="Time (s)", ylabel="Sound (dB), and spikes")

# %%
# Fit, and check the fit
# ----------------------
# The order is high, because a signal with a sharp edge to its band has a long memory.
# A small p-value for whiteness says that the model still leaves some structure out,
# as it does in most real data. The test of links below allows for that.

model = md.MVAR(max_order=50).fit(data, sfreq=1000, names=["sound", "spikes"])
fig = model.plot_order()
print(f"Order {model.order_}; whiteness p = {model.test_whiteness(data)[1]:.2g}")

# %%
# How strong is each direction?
# -----------------------------
# Granger causality does not depend on the signals' units, which differ here. The
# shading is its 95% confidence band.

bands = model.confidence_bands(data, "gc", freqs=np.arange(5, 200, 5), rng=0)
fig = model.plot_connectivity("gc", bands=bands)

# %%
# What a paper would say
# ----------------------
# Results are mne-connectivity's containers, as ``[source, target, ...]``.
#
# The model is linear and a neuron is not, so it finds only a part of the drive. With
# the sound as an amplitude, or in coarser bins, a faint link back is significant too
# (:ref:`known-direction`). So report sizes beside p-values.

p = model.test_links(data).get_data("dense")
size = model.granger_causality().get_data("dense")
print(
    f"The sound Granger-caused the spikes ({size[0, 1]:.2f} nats, p = {p[0, 1]:.0e}),\n"
    f"and the spikes did not Granger-cause the sound ({size[1, 0]:.3f} nats, "
    f"p = {p[1, 0]:.2f})."
)
