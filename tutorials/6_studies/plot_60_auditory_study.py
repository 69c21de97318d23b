"""
A group study: novel against standard sounds
============================================

32 adults heard standard sounds and rare novel ones (Bonmassar et al., 2020). This
example maps the group's response, tests the effect of novelty, and tabulates
amplitudes for further statistics.
"""

# %%
# The people
# ----------
# Each person is a list of averages, whose comments name the conditions. In these
# files an epoch is one person's average. Their numbers of trials are not known,
# so the fit takes the level of the noise from each baseline.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import stats

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("group_auditory")
people = [[] for _ in range(32)]
for name in ("novel", "standard"):
    epochs = mne.read_epochs_eeglab(folder / f"ad-{name[:3]}.set", verbose="error")
    epochs.drop_channels(["IO1", "LO1", "LO2"])
    epochs.crop(None, 0.5).decimate(4, verbose="error")
    epochs.set_eeg_reference(projection=True)
    for k, person in enumerate(people):
        person.append(epochs[k].average().apply_baseline())
        person[-1].comment = name
noise_cov = mne.compute_covariance(epochs.apply_baseline(), tmax=0, method="shrunk")

# %%
# There are no MRIs, so all share a grid in a sphere. With anatomies, pass a list
# of forward solutions, and their template as ``src``.

sphere = mne.make_sphere_model("auto", "auto", epochs.info)
src = mne.setup_volume_source_space(pos=15.0, sphere=sphere, exclude=20.0)
forward = mne.make_forward_solution(epochs.info, None, src, sphere)

# %%
# Fit
# ---

group = md.GroupInverse(forward, noise_cov).fit(people)
group

# %%
# With the ``dask`` extra, the people can be spread over Dask, for the same result.
# ``Client("tcp://scheduler:8786")`` would use a cluster::
#
#     import joblib
#     from distributed import Client
#
#     with Client(processes=False), joblib.parallel_config(backend="dask"):
#         group = md.GroupInverse(forward, noise_cov, n_jobs=-1).fit(people)

# %%
# The N1 to standard sounds
# -------------------------
# The N1 is known to come from both temporal lobes. But two such sources and one in
# the middle give much the same field at 28 electrodes, and a mean over people
# blurs them. So read the map together with the sources and their regions.

fig = group.plot_response("standard", tmin=0.08, tmax=0.12)

# %%
# Novel against standard sounds
# -----------------------------
# People are a random effect, and the p-values are corrected over sources and
# times.

novelty = {"novel": 1, "standard": -1}
fig = group.plot_response(novelty)
p = group.test_response(novelty, rng=0)

# %%
# Amplitudes
# ----------
# Choose regions and times beforehand. These are the two sides of the brain, in
# the window of the P3a. On a cortex, pass labels from an atlas.

x = forward["source_rr"][:, 0]
table = group.to_data_frame([x < -0.025, x > 0.025], 0.22, 0.32)
table["label"] = table["label"].map({"0": "Left", "1": "Right"})
table.head()

# %%
# What a paper would say
# ----------------------
# A sphere and standard electrode positions cannot tell the auditory cortex from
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
