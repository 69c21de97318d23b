"""
Quick start: localise an evoked response
========================================

One call takes the place of ``make_inverse_operator`` and ``apply_inverse``. Here
it meets dSPM on simulated MEG, where the truth is known.
"""

# %%
# Two patches of cortex respond to 40 stimuli, under ongoing activity. They are
# simulated on a finer grid than the one that is searched. For your own data,
# read the three ingredients instead::
#
#     evoked = mne.read_evokeds("my-ave.fif", condition=0, baseline=(None, 0))
#     forward = mne.read_forward_solution("my-fwd.fif")
#     noise_cov = mne.read_cov("my-cov.fif")

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info()
fine = md.simulation.make_forward(info, grade=4)
simulation = md.simulation.simulate_evoked(fine, info, snr=0.5, rng=0)

evoked = simulation.epochs.average()
forward = md.simulation.make_forward(info, grade=3)
noise_cov = mne.compute_covariance(simulation.epochs, tmax=0)

# %%
# Both methods give an ordinary :class:`mne.SourceEstimate`.

stc = md.apply_kalman_em(evoked, forward, noise_cov)

operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
dspm = mne.minimum_norm.apply_inverse(evoked, operator, method="dSPM")

estimates = {"Kalman EM": stc, "dSPM": dspm}
for name, estimate in estimates.items():
    scores = md.simulation.score_localization(estimate, forward, simulation)
    print(
        f"{name:>9}: peak error {1e3 * scores['peak_error']:4.1f} mm, "
        f"dispersion {1e3 * scores['dispersion']:4.1f} mm"
    )

# %%
# The maps show each source's largest value, seen from above, and the circles the
# true patches. With an MRI, ``stc.plot()`` draws the same on the cortex.

points = 1e3 * np.concatenate([part["rr"][part["vertno"]] for part in forward["src"]])
centers = 1e3 * simulation.centers
nearest = np.linalg.norm(points - centers[:, None], axis=2).argmin(axis=1)
fig, axes = plt.subplots(
    2, 2, figsize=(7, 6), height_ratios=[2, 1], layout="constrained"
)
for (top, bottom), (name, estimate) in zip(axes.T, estimates.items(), strict=True):
    size = estimate.data.max(axis=1) / estimate.data.max()
    order = size.argsort()
    top.scatter(*points[order, :2].T, c=size[order], s=25, cmap="Reds", vmin=0)
    top.scatter(*centers[:, :2].T, s=500, facecolors="none", edgecolors="k")
    top.set(title=name, aspect="equal", xlabel="x (mm)", ylabel="y (mm)")
    for course, source in zip(abs(simulation.time_courses), nearest, strict=True):
        found = estimate.data[source]
        (line,) = bottom.plot(stc.times, found / found.max())
        bottom.plot(stc.times, course / course.max(), ":", color=line.get_color())
    bottom.set(xlabel="Time (s)", ylabel="Scaled current (truth dotted)")
fig.savefig("quickstart.png", dpi=110)
print("The figure is in quickstart.png.")
