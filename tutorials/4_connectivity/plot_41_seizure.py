"""
When does a link appear in a seizure?
=====================================

In this intracranial recording a seizure is marked at 10.2 s.
:class:`~mne_dynamics.SlidingMVAR` follows the links between four contacts through it,
and :func:`~mne_dynamics.compare_connectivity` sets the seizure against the time before.
"""

# %%
# The recording
# -------------
# A fast rhythm starts on the strip BTM, and a slower one follows on the strip BTP. We
# take two contacts of the first, one of the second, and one of the grid. Resampling,
# unlike a low-pass filter, leaves no empty band for the model to describe.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("ecog_seizure")
raw = mne.io.read_raw(folder / "sample_ecog.edf", preload=True)
raw.drop_channels(["EKGL", "EKGR"]).set_eeg_reference().crop(0, 20)
raw.pick(["BTM1", "BTM3", "BTP5", "C40"]).resample(100)
with mne.viz.use_browser_backend("matplotlib"):
    fig = raw.plot(duration=20, scalings=5e-4, show_scrollbars=False)

# %%
# Links over time
# ---------------
# Each window of 4 s has its own model. The p-values are corrected over all links and
# windows, and a bar marks where they are below 0.05.

sliding = md.SlidingMVAR("aic", window=4, step=1).fit(raw)
p = sliding.test_links(raw)
freqs = np.arange(2, 41)
fig = sliding.plot_connectivity("gc", freqs=freqs, pvalues=p)

# %%
# The test warned that a link may be field spread or a common input. The stricter test
# that it suggests asks whether a link turns round when time is reversed.

strict = sliding.test_links(raw, time_reversed=True)
print(f"Smallest p under time reversal: {strict.get_data().min():.2f}")

# %%
# Before against during
# ---------------------
# The comparison permutes trials, so each period is cut into pieces. With an
# experiment's Epochs, pass ``epochs["task"]`` and ``epochs["rest"]``. Dots mark where p
# is below 0.05, corrected over all pairs and frequencies.

pieces = mne.make_fixed_length_epochs(raw, 0.5, preload=True)
change, q = md.compare_connectivity(
    md.MVAR(sliding.order_), pieces[22:], pieces[:20], "coh", freqs=freqs, rng=0
)
fig, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
for a, b in zip(*np.triu_indices(4, 1), strict=True):
    values, passed = change.get_data("dense")[a, b], q.get_data("dense")[a, b] < 0.05
    ax.plot(freqs, values, label=f"{q.names[a]}, {q.names[b]}")
    ax.plot(freqs[passed], values[passed], "k.")
ax.set(xlabel="Frequency (Hz)", ylabel="Coherence, during − before")
legend = fig.legend(loc="outside right")

# %%
# What a paper would say
# ----------------------
# This does not show that the seizure starts at BTM3. No link passes the stricter test,
# so a source that no contact covers may drive them all. The contacts were chosen by
# eye from the same data, and it is one seizure.

found = p.get_data("dense") < 0.05
for source, target in np.argwhere(found.any(axis=2)):
    times = sliding.times_[found[source, target]]
    print(
        f"{p.names[source]} Granger-caused {p.names[target]} in {len(times)} windows "
        f"centred from {times[0]:.0f} to {times[-1]:.0f} s (p < 0.05, corrected)."
    )
