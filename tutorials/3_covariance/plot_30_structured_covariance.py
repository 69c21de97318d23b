"""
Where is a dipole in real EEG, and how sure is that?
====================================================

The brain's background activity is correlated in time as well as between sensors. An
ordinary noise covariance describes only the second. Here we learn both from the
baselines of a visual task, fit a dipole to an early wave, and set limits on its place.
"""

# %%
# The trials
# ----------
# A long baseline shows the slow noise, and no low-pass filter is needed.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("eeg_visual")
raw = mne.io.read_raw(folder / "test_raw.set", preload=True)
montage = mne.channels.read_custom_montage(folder / "test_chans.locs")
raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
raw.set_montage(montage).drop_channels(["EOG1", "EOG2"])
raw.set_eeg_reference(projection=True).filter(0.5, None)
events, _ = mne.events_from_annotations(raw, dict(square=1))
epochs = mne.Epochs(raw, events, tmin=-0.5, tmax=0.6, preload=True)
evoked = epochs.average()
fig = evoked.plot_joint(times=[0.2, 0.28, 0.39])

# %%
# Learn the noise
# ---------------
# The noise is modelled as a sum of spatial patterns, each with a covariance in time.
# The result is also an :class:`mne.Covariance`, so MNE's own functions accept it, and
# use its spatial part.

cov = md.compute_structured_covariance(epochs, tmax=0)
cov

# %%
# Each candidate model was scored on trials that it had not been fitted on. Higher is
# better: the models that ignore time, ``"diagonal"`` and ``"spatial"``, do worst.

fig = cov.plot_selection()

# %%
# Each pattern has a spectrum of its own, with more or less alpha and line noise.

fig = cov.plot_components(epochs.info, picks=[0, 1, 2, 3, 4])

# %%
# A good model leaves noise with a flat spectrum, also in trials that it has not seen.
# Spatial whitening alone does not.

half = md.compute_structured_covariance(epochs[::2], tmax=0)
fig = half.plot_whiteness(epochs[1::2].crop(None, 0))

# %%
# Fit the dipole
# --------------
# :func:`~mne_dynamics.fit_dipoles` finds one position for a whole window, here around
# the wave at 0.2 s. This subject has no MRI, so the head is a sphere. Odd and even
# trials are also fitted alone.

sphere = mne.make_sphere_model("auto", "auto", epochs.info)
fig, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
for name, trials in dict(Odd=epochs[::2], Even=epochs[1::2], All=epochs).items():
    (dipole,), _ = md.fit_dipoles(trials.average(), cov, sphere, tmin=0.15, tmax=0.25)
    place = "({:.0f}, {:.0f}, {:.0f}) mm".format(*1e3 * dipole.pos[0])
    inward = -np.sign(dipole.ori[0] @ (dipole.pos[0] - sphere["r0"]))
    ax.plot(dipole.times, 1e9 * inward * dipole.amplitude, label=f"{name}: {place}")
ax.set(xlabel="Time (s)", ylabel="Inward moment (nA·m)")
legend = ax.legend(title="Trials")

# %%
# What a paper would say
# ----------------------
# The halves agree on a place at the back of the right hemisphere, and yet the limits
# span much of the head. They widen where the dipole leaves much of the field
# unexplained, and where another place fits nearly as well. So these data show a source
# that replicates, and not that it is the only one. For known dipoles in this same
# noise, see the :ref:`errors and coverage <covariance-figures>`.

depth, along, across = (1e3 * dipole.conf[k][0] for k in ("depth", "long", "trans"))
print(
    f"A dipole at {place} in head coordinates explained up to "
    f"{dipole.gof.max():.0f}% of the\nwhitened field. Its 95% limits were "
    f"±{depth:.0f} mm in depth, ±{along:.0f} mm along it and ±{across:.0f} mm across."
)
