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

import mne

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info()
fine = md.simulation.make_forward(info, grade=4)
centers = [[-0.05, 0.02, 0.07], [0.04, -0.04, 0.08]]
simulation = md.simulation.simulate_evoked(fine, info, centers=centers, rng=0)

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
# The estimator tells more: which sources there are, and how sure their locations
# are. With an MRI, ``stc.plot()`` draws the currents in 3D.

inverse = md.KalmanEMInverse(forward, noise_cov).fit(evoked)
fig = inverse.plot_response(show=False)
fig.savefig("quickstart.png", dpi=100)
print(
    "The true locations, in mm in the head frame:", *(1e3 * simulation.centers).round()
)
print("The figure is in quickstart.png.")
