"""
A group study: novel against standard sounds
============================================

32 adults heard standard sounds and rare novel ones (Bonmassar et al., 2020). This
example maps the group's response, tests the effect of novelty, and tabulates
amplitudes for further statistics.
"""

# %%
# The subjects
# ------------
# Each subject is a list of averages, whose comments name the conditions. In these
# files an epoch is one subject's average. Their numbers of trials are not known,
# so the fit takes the level of the noise from each baseline.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import stats

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("group_auditory")
subjects = [[] for _ in range(32)]
for name in ("novel", "standard"):
    epochs = mne.read_epochs_eeglab(folder / f"ad-{name[:3]}.set", verbose="error")
    epochs.drop_channels(["IO1", "LO1", "LO2"]).set_montage("colin27_1005")
    epochs.crop(None, 0.5).decimate(4, verbose="error")
    epochs.set_eeg_reference(projection=True)
    for k, subject in enumerate(subjects):
        subject.append(epochs[k].average().apply_baseline())
        subject[-1].comment = name
noise_cov = mne.compute_covariance(epochs.apply_baseline(), tmax=0, method="shrunk")

# %%
# There are no MRIs, so all share the template, with three layers. With anatomies,
# pass a list of forward solutions, and their template as ``src``.

template = md.datasets.data_path("subjects/fsaverage5")
src = mne.setup_source_space("fsaverage5", "ico3", "white", template.parent, False)
layers = mne.read_bem_surfaces(template / "bem" / "fsaverage5-1280x3-bem.fif")
bem = mne.make_bem_solution(layers)
forward = mne.make_forward_solution(epochs.info, "fsaverage", src, bem)

# %%
# Fit
# ---
# No subject should have a large share of the effect alone.

novelty = {"novel": 1, "standard": -1}
group = md.GroupInverse(forward, noise_cov).fit(subjects)
group.describe_subjects(novelty).nlargest(3, "share")

# %%
# With the ``dask`` extra, the subjects can be spread over Dask, for the same result.
# ``Client("tcp://scheduler:8786")`` would use a cluster::
#
#     import joblib
#     from distributed import Client
#
#     with Client(processes=False), joblib.parallel_config(backend="dask"):
#         group = md.GroupInverse(forward, noise_cov, n_jobs=-1).fit(subjects)

# %%
# The N1 to standard sounds
# -------------------------
# The N1 is known to come from both temporal lobes. But two such sources and one in
# the middle give much the same field at 28 electrodes, and a mean over subjects
# blurs them. So read the map together with the sources and their radii.
# The bands are 95% intervals of the mean over subjects.

fig = group.plot_response("standard", tmin=0.08, tmax=0.12)

# %%
# Novel against standard sounds
# -----------------------------
# Subjects are a random effect, and the p-values are corrected over sources and
# times.

p = group.test_response(novelty, rng=0)
fig = group.plot_response(novelty, mask=p)
atlas = mne.read_labels_from_annot("fsaverage5", subjects_dir=template.parent)
group.describe_sources(novelty, labels=atlas, p=p, frame="mni")

# %%
# Amplitudes
# ----------
# Choose regions and times beforehand: here the superior temporal gyri, in the window
# of the P3a. With ``contrast``, amplitudes follow the direction of that effect.

gyri = [label for label in atlas if label.name.startswith("superiortemporal")]
table = group.to_data_frame(gyri, 0.22, 0.32, contrast=novelty)
table.head()

# %%
# What a paper would say
# ----------------------
# A template and standard electrode positions cannot tell the auditory cortex from
# its neighbours, nor from a source in the middle. The test shows that there is an
# effect, and not when it begins or ends.

print(
    f"Responses to novel and standard sounds differed (N = 32, p = {p.data.min():.3f},"
    "\ncorrected over sources and times)."
)
fig, axes = plt.subplots(1, 2, figsize=(6, 3.5), sharey=True, layout="constrained")
for ax, (side, rows) in zip(axes, table.groupby("label"), strict=True):
    wide = 1e9 * rows.pivot(index="subject", columns="condition", values="amplitude")
    ax.plot(wide.columns, wide.T, color="0.7", lw=0.8)
    ax.plot(wide.columns, wide.mean(), "ko-")
    ax.set(title=side, xlim=(-0.3, 1.3))
    test = stats.ttest_rel(wide["novel"], wide["standard"])
    print(
        f"{side}: novel less standard was "
        f"{np.mean(wide['novel'] - wide['standard']):.1f} nA·m, "
        f"t(31) = {test.statistic:.1f}."
    )
label = axes[0].set_ylabel("Amplitude (nA·m)")
