"""
Does a link differ between two conditions?
==========================================

:func:`~mne_dynamics.compare_connectivity` permutes trials between two conditions,
whose counts may differ. Its p-values are corrected over all links and frequencies.
"""

# %%
# Here a 10 Hz rhythm in ``a`` drives ``b`` twice as strongly in 30 task trials as in 90
# trials of rest. With your own Epochs, pass ``epochs["task"]`` and ``epochs["rest"]``,
# and set ``subtract_evoked=True`` if they hold a response.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.signal import lfilter

import mne_dynamics as md

mne.set_log_level("WARNING")
rng = np.random.default_rng(0)


def simulate(n_trials, coupling):
    """Make trials of 1 s in three channels."""
    x = 1e-6 * rng.standard_normal((n_trials, 3, 150))
    x[:, 0] = lfilter([1], [1, -1.4, 0.75], x[:, 0])
    x[:, 1] += coupling * lfilter([0, 1, 0.5], [1], x[:, 0])
    return mne.EpochsArray(x[..., 50:], mne.create_info(["a", "b", "c"], 100, "eeg"))


task, rest = simulate(30, 0.12), simulate(90, 0.06)
difference, p = md.compare_connectivity(
    md.MVAR(), task, rest, "pdc", freqs=np.arange(1, 50), rng=0
)

# %%
# The measure is partial directed coherence. Dots mark where p is below 0.05.

freqs, names = np.array(p.freqs), p.names
fig, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for source, target in np.argwhere(~np.eye(3, dtype=bool)):
    values = difference.get_data("dense")[source, target]
    passed = p.get_data("dense")[source, target] < 0.05
    ax.plot(freqs, values, label=f"{names[source]} → {names[target]}")
    ax.plot(freqs[passed], values[passed], "k.")
ax.set(xlabel="Frequency (Hz)", ylabel="Partial directed coherence, task − rest")
ax.legend(ncols=2)
