"""
The auditory N100 in MEG, beside dSPM
=====================================

One subject heard 55 tones in the left ear. This example localises the N100 in that
subject's own head, draws it beside dSPM, and makes the table that a paper would print.
"""

# %%
# The usual ingredients
# ---------------------
# An average, a noise covariance and a forward solution, as for any of MNE's inverses.

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt
import mne
import numpy as np
from nilearn import plotting

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("meg_auditory_55")
evoked = mne.read_evokeds(folder / "left-ave.fif", 0, baseline=(None, 0)).pick("meg")
noise_cov = mne.read_cov(folder / "noise-cov.fif")

anatomy = md.datasets.data_path("subjects/sample")
trans = md.datasets.data_path("meg_auditory") / "sample-trans.fif"
skull = mne.read_bem_surfaces(anatomy / "bem" / "sample-1280-1280-1280-bem.fif")[-1:]
bem = mne.make_bem_solution(skull)
src = mne.setup_source_space("sample", "all", "white", anatomy.parent, False)
forward = mne.make_forward_solution(evoked.info, trans, src, bem)

# %%
# Fit, and check the fit
# ----------------------
# After the stimulus, the residual should look much like the baseline.

inverse = md.KalmanEMInverse(forward, noise_cov).fit(evoked)
fig = inverse.plot_fit(evoked)

# %%
# Where is the N100?
# ------------------
# Each circle holds its source with a probability of 95%.

fig = inverse.plot_response(tmin=0.07, tmax=0.11)

# %%
# The table is in SI units, and names the frame of its coordinates.

inverse.describe_sources(frame="mni", subjects_dir=anatomy.parent).head(4)

# %%
# Beside dSPM
# -----------
# Both are an ordinary :class:`mne.SourceEstimate`. Here are the sources that reach 40%
# of each map's peak at 88 ms. The blue dots are dipoles that :func:`mne.fit_dipole`
# finds for the sensors of each side.

operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
estimates = {
    "Kalman EM": inverse.get_response(),
    "dSPM": mne.minimum_norm.apply_inverse(evoked, operator, method="dSPM"),
}
head = np.vstack(
    [forward["source_rr"], [[-0.061, 0.005, 0.058], [0.051, 0.011, 0.067]]]
)
mni = mne.head_to_mni(head, "sample", mne.read_trans(trans), anatomy.parent)

fig, axes = plt.subplots(2, figsize=(8, 6))
for ax, (name, stc) in zip(axes, estimates.items(), strict=True):
    values = stc.data[:, stc.time_as_index(0.088)[0]]
    shown = np.flatnonzero(values > 0.4 * values.max())
    style = dict(node_cmap="YlOrRd", node_vmin=0, node_size=25, axes=ax, title=name)
    glass = plotting.plot_markers(values[shown] / values.max(), mni[shown], **style)
    glass.add_markers(mni[-2:], "tab:blue", 15)
