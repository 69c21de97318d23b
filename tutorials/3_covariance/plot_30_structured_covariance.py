"""
Where is a weak dipole, and how sure is that?
=============================================

The brain's background activity is correlated in time as well as between sensors. An
ordinary noise covariance describes only the second. Here we learn both from the
baseline, and use them to fit a dipole and to set confidence limits on its position.
"""

# %%
# The data
# --------
# We simulate 40 trials of one dipole under ongoing activity, so that the truth is
# known. For your own data, read epochs and a head model instead::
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
evoked = epochs.average()
fig = evoked.plot()

# %%
# Learn the noise
# ---------------
# The noise is modelled as a sum of spatial patterns. Patterns with a similar spectrum
# form a group, which has one covariance in time. The result is also an
# :class:`mne.Covariance`, so MNE's own functions accept it, and use its spatial part.

cov = md.compute_structured_covariance(epochs, tmax=0)
cov

# %%
# Each candidate model was scored on trials that it had not been fitted on. Higher is
# better: the models that ignore time, ``"diagonal"`` and ``"spatial"``, do worst.

fig = cov.plot_selection()

# %%
# The strongest patterns are slow brain activity. The weakest is white sensor noise.

fig = cov.plot_components(epochs.info, picks=[0, 1, 2, 20, 100])

# %%
# A good model leaves noise with a flat spectrum. Spatial whitening alone does not.

fig = cov.plot_whiteness(epochs.copy().crop(None, 0))

# %%
# Fit the dipole
# --------------
# :func:`~mne_dynamics.fit_dipoles` finds one position for the whole window. For
# comparison, :func:`mne.fit_dipole` is given the sample at the peak. This is a single
# run; :doc:`/benchmarks` has the median and the mean error of many.

(dipole,), residual = md.fit_dipoles(evoked, cov, bem, trans, tmin=0, tmax=0.3)
peak = dipole.times[dipole.amplitude.argmax()]
single = mne.fit_dipole(evoked.copy().crop(peak, peak), cov, bem, trans)[0]
for name, each in (("fit_dipoles", dipole), ("mne.fit_dipole", single)):
    error = np.linalg.norm(each.pos[0] - simulation.centers)
    print(f"{name} is {1e3 * error:.1f} mm from the true position")

# %%
# The fitted moment is smaller than the true one. MEG does not see a dipole's radial
# part, and a weak response is shrunk toward zero along with its noise.

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(evoked.times, 1e9 * simulation.time_courses[0], "k:", label="Truth")
ax.plot(dipole.times, 1e9 * dipole.amplitude, label="Fit")
ax.set(xlabel="Time (s)", ylabel="Moment (nA·m)", xlim=(0, 0.3))
legend = ax.legend()

# %%
# Read the confidence limits
# --------------------------
# Each limit contains the true position 95 times in 100, along its own axis. They cover
# the noise, and not an error in the head model or in the number of dipoles.

axes = dict(depth="in depth", long="along the dipole", trans="across it")
for key, words in axes.items():
    print(f"±{1e3 * dipole.conf[key][0]:.1f} mm {words}")
