"""
Noise in space and time, and dipoles under it
=============================================

Brain noise is far from white. :func:`~mne_dynamics.compute_structured_covariance`
models that, and its result still goes wherever an :class:`mne.Covariance` does.
"""

# %%
# For your own data, read epochs and a head model::
#
#     epochs = mne.read_epochs("my-epo.fif")
#     bem, trans = "my-bem-sol.fif", "my-trans.fif"

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info()
info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
simulation = md.simulation.simulate_evoked(
    md.simulation.make_forward(info),
    info,
    n_patches=1,
    radius=0,
    snr=0.5,
    tmin=-0.5,
    rng=1,
)
epochs, bem, trans = simulation.epochs, md.simulation.make_sphere(), None

cov = md.compute_structured_covariance(epochs, tmax=0)
cov

# %%
# Which model was chosen?
# -----------------------
# Each point is a candidate, scored on trials that it had not seen.

fig = cov.plot_selection()

# %%
# What does the noise look like?
# ------------------------------

fig = cov.plot_components(epochs.info, picks=[0, 1, 2, 20, 100])
fig = cov.plot_whiteness(epochs.copy().crop(None, 0))

# %%
# MNE's own functions use the spatial part.

evoked = epochs.average()
fig = evoked.plot_white(cov)

# %%
# Where is the dipole?
# --------------------
# :func:`~mne_dynamics.fit_dipoles` uses the whole window and the whole model.

(dipole,), residual = md.fit_dipoles(evoked, cov, bem, trans, tmin=0, tmax=0.3)
peak = dipole.times[dipole.amplitude.argmax()]
single = mne.fit_dipole(evoked.copy().crop(peak, peak), cov, bem, trans)[0]
for name, each in (("fit_dipoles", dipole), ("mne.fit_dipole", single)):
    print(
        f"{name:>14}: {1e3 * np.linalg.norm(each.pos[0] - simulation.centers):.1f} mm "
        "off"
    )

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(evoked.times, 1e9 * simulation.time_courses[0], "k:", label="Truth")
ax.plot(dipole.times, 1e9 * dipole.amplitude, label="Fit")
ax.set(xlabel="Time (s)", ylabel="Moment (nA·m)", xlim=(0, 0.3))
legend = ax.legend()
