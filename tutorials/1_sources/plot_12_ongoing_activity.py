"""
Where is a rhythm, and how does it run?
=======================================

Without events, the inverse learns a background of several rhythms, each with its own
sources. That tells a weak 20 Hz source from stronger activity around it.
"""

# %%
# A minute of EEG holds ongoing activity all over the cortex, and one source with
# bursts at 20 Hz.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info(meg=None, eeg="biosemi64", sfreq=100)
forward = md.simulation.make_forward(info, grade=2)
raw = md.simulation.simulate_evoked(forward, info, snr=0, n_trials=60, rng=0).raw

source = 40
white = np.random.default_rng(0).standard_normal(raw.n_times)
course = mne.filter.filter_data(white, 100, 18, 22, method="iir")
field = mne.convert_forward_solution(forward, True, force_fixed=True)["sol"]["data"][
    :, source
]
course *= 0.15 * raw.get_data().std() / np.outer(field, course).std()
raw = mne.io.RawArray(raw.get_data() + np.outer(field, course), info)

# %%
# Where is it?
# ------------
# The noise covariance is that of the sensors alone: an empty room for MEG, and a
# diagonal one for EEG.

noise_cov = mne.make_ad_hoc_cov(info)
inverse = md.KalmanEMInverse(forward, noise_cov, loose=0).fit(raw)
psd = inverse.compute_source_psd(raw, fmin=2, fmax=40)
found = psd.copy().crop(18, 22).mean().data.argmax()
print(f"Most power at 20 Hz is at source {found}, and the truth at {source}.")

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.semilogy(psd.times, 1e18 * psd.data[::4].T, color="0.8", lw=0.5)
ax.semilogy(psd.times, 1e18 * psd.data[found], color="C3")
ax.set(xlabel="Frequency (Hz)", ylabel="Power ((nA·m)²/Hz)")
title = ax.set_title("That source, among others")

# %%
# How does it run?
# ----------------
# Neither estimate is filtered. For long recordings, pass ``label`` to compute only the
# sources that you need.

operator = mne.minimum_norm.make_inverse_operator(info, forward, noise_cov, fixed=True)
stcs = {
    "Kalman EM": inverse.apply(raw),
    "eLORETA": mne.minimum_norm.apply_inverse_raw(raw, operator, 1 / 9, "eLORETA"),
}
shown = slice(1000, 1200)
fig, axes = plt.subplots(2, 1, figsize=(7, 4), sharex=True, layout="constrained")
for ax, (name, stc) in zip(axes, stcs.items(), strict=True):
    estimate = stc.data[source]
    ax.plot(raw.times[shown], course[shown] / course.std(), "0.6", label="Truth")
    ax.plot(raw.times[shown], estimate[shown] / estimate.std(), label="Estimate")
    r = np.corrcoef(estimate, course)[0, 1]
    ax.set(title=f"{name}: r = {r:.2f}", ylabel="Scaled current")
axes[1].set_xlabel("Time (s)")
legend = fig.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
