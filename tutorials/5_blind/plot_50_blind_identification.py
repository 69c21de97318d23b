"""
What filter leads from a sound to a neuron's spikes?
====================================================

:class:`~mne_dynamics.BlindIdentification` finds the filters between signals that may
drive each other, without being told which is the input. Here the input is known: noise
was played to a grasshopper's auditory receptor. So the result can be checked.
"""

# %%
# The signals
# -----------
# The sound has no power above 200 Hz, where no filter could be identified, so both
# signals are put in bins at 400 Hz. Each is scaled to unit variance.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import signal, stats

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("known_direction")
envelope = np.loadtxt(folder / "grasshopper_stimulus1.txt")[:, 1]
spikes = np.loadtxt(folder / "grasshopper_spike_times1.txt") / 1e6
sound = np.log(envelope).reshape(4000, -1).mean(axis=1)
data = stats.zscore([sound, np.histogram(spikes, 4000, (0, 10))[0]], axis=1)

ident = md.BlindIdentification().fit(data, sfreq=400, names=["sound", "spikes"])
ident

# %%
# The paths
# ---------
# A path is the filter through which one signal drives the other. The thin lines are
# higher orders, and a path can be trusted where they agree. The path back is truly
# zero, and its estimate is small except next to 200 Hz.

fig = ident.plot_bode()

# %%
# Check it against the known input
# --------------------------------
# The sound is nearly white, so its correlation with later spikes is close to the true
# filter. That is the spike-triggered average, which needs the direction given.

impulse = ident.impulse_response(duration=0.03)
there, lags = impulse.get_data("dense")[0, 1], 1e3 * np.array(impulse.times)
average = signal.correlate(data[1], data[0])[3999:][: len(lags)] / 4000

fig, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(lags, average, "ko", label="Spike-triggered average")
ax.plot(lags, there, label="Sound → spikes")
ax.plot(lags, impulse.get_data("dense")[1, 0], label="Spikes → sound")
ax.set(xlabel="Lag (ms)", ylabel="Impulse response")
legend = ax.legend()

# %%
# What a paper would say
# ----------------------
# A linear filter is all that the method finds. It explains a minor part of the spikes,
# and bins of 2.5 ms tell the latency no more finely.

gain = abs(ident.transfer_function(freqs=[100]).get_data("dense")[..., 0])
radius = ident.confidence_bands(freqs=[100], rng=0).get_data("dense")[..., 0]
explained = np.var(signal.lfilter(there, 1, data[0]))
print(
    f"The receptor followed the sound after {lags[there.argmax()]:.1f} ms, by a filter "
    f"that explained {explained:.0%}\nof the variance. At 100 Hz its gain was "
    f"{gain[0, 1]:.2f} ± {radius[0, 1]:.2f} (95% limits), and that of\n"
    f"the path back {gain[1, 0]:.2f} ± {radius[1, 0]:.2f}."
)
