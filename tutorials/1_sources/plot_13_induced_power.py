"""
Where does power change? Closed eyes and a moving hand
======================================================

Six subjects of PhysioNet's motor imagery set rested with their eyes open and closed,
under 64 electrodes, and one also moved each fist. This example maps the group's alpha
rhythm, finds the hand areas, decodes the hand, and follows a rhythm in real time.
"""

# %%
# The recordings and the head
# ---------------------------
# There are no MRIs, so all share the template, with three layers. A projector removes
# the blinks.

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.decoding import CSP
from nilearn import plotting
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import mne_dynamics as md

mne.set_log_level("ERROR")
folder = md.datasets.data_path("eeg_rest_motor")
template = md.datasets.data_path("subjects/fsaverage5")


def read(subject, runs):
    """Join some runs, and clean them."""
    files = [folder / f"S{subject:03}R{run:02}.edf" for run in runs]
    raw = mne.concatenate_raws([mne.io.read_raw(name, preload=True) for name in files])
    mne.datasets.eegbci.standardize(raw)
    raw.set_montage("colin27_1005").set_eeg_reference(projection=True).filter(1, None)
    blinks = mne.preprocessing.compute_proj_eog(
        raw, ch_name="Fpz", n_eeg=1, reject=None
    )
    return raw.add_proj(blinks[0])


src = mne.setup_source_space("fsaverage5", "ico3", "white", template.parent, False)
layers = mne.read_bem_surfaces(template / "bem" / "fsaverage5-1280x3-bem.fif")
info, bem = read(1, [1]).info, mne.make_bem_solution(layers)
forward = mne.make_forward_solution(info, "fsaverage", src, bem)
mni = 1e3 * np.vstack([part["rr"][part["vertno"]] for part in src])


def draw(change, shown, title):
    """Show some sources in a glass brain."""
    limit = abs(change).max()
    style = dict(node_cmap="RdBu_r", node_vmin=-limit, node_vmax=limit, node_size=30)
    plotting.plot_markers(change[shown], mni[shown], title=title, **style)


# %%
# Alpha with closed eyes
# ----------------------
# Each minute is cut into trials of 2 s. For ongoing activity, the noise covariance is
# that of the sensors alone: an empty room for MEG, and a diagonal one for EEG.

changes = []
for subject in 1, 2, 3, 4, 5, 26:
    raw = read(subject, [1, 2])
    events = mne.make_fixed_length_events(raw, duration=2)
    events[events[:, 0] >= raw.n_times / 2, 2] = 2
    epochs = mne.Epochs(raw, events, dict(open=1, closed=2), 0, 1.9, baseline=None)
    inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(raw.info)).fit(raw)
    change, p = inverse.test_power(epochs, dict(closed=1, open=-1), fmin=8, fmax=12)
    changes.append(change.data[:, 0])

# %%
# Those p-values take each trial as independent, which the trials of one block are not.
# The group's test takes one map from each subject, and is MNE's own. Six subjects have
# 32 patterns of signs, so the least p-value is 0.03.

_, clusters, pvalues, _ = mne.stats.permutation_cluster_1samp_test(
    np.array(changes), adjacency=mne.spatial_src_adjacency(src), threshold=4.0
)
shown = np.hstack([c[0] for c, p in zip(clusters, pvalues, strict=True) if p < 0.05])
draw(np.mean(changes, axis=0), shown, "Closed less open (dB), clusters of p < 0.05")

# %%
# The moving hand
# ---------------
# Mu and beta power fall in the hemisphere opposite the hand. So right less left is
# negative on the left. The p-values are corrected over all sources.

raw = read(26, [3, 7, 11])
events = mne.events_from_annotations(raw, dict(T1=1, T2=2))[0]
epochs = mne.Epochs(raw, events, dict(left=1, right=2), 0.5, 3.5, baseline=None)
inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(raw.info)).fit(raw)
change, p = inverse.test_power(epochs, dict(right=1, left=-1), fmin=8, fmax=30, rng=0)
draw(change.data[:, 0], p.data[:, 0] < 0.05, "Right less left fist (dB), p < 0.05")

# %%
# Decoding
# --------
# This fit never saw the events, and its filter is the same for every trial. So the
# signals of regions can go into a cross-validation. A whole gyrus is too large for
# one signal, so each is cut in three.

parcels = dict(regexp="(pre|post)central", subjects_dir=template.parent)
gyri = mne.read_labels_from_annot("fsaverage5", **parcels)
labels = [part for gyrus in gyri for part in gyrus.split(3, None, template.parent)]
signals = inverse.extract_label_data(epochs, labels).filter(8, 30)
decoder = make_pipeline(CSP(2), LinearDiscriminantAnalysis())
scores = cross_val_score(decoder, signals.get_data(), signals.events[:, 2])
print(f"The hand is decoded in {scores.mean():.0%} of the held-out trials.")

# %%
# In real time
# ------------
# A stream is the model's Kalman filter. It takes chunks as they arrive, here of 50 ms,
# and comes close to the smoother, which sees the future too. A live recording needs a
# causal high-pass filter.

options = dict(label=gyri[2], pick_ori="normal")
stream = inverse.make_stream(**options)
chunks = np.hsplit(raw.get_data(inverse.ch_names_, stop=480), 60)
live = np.hstack([stream.push(chunk) for chunk in chunks])
smoothed = inverse.apply(raw, tmax=3, **options).data[:, :480]

fig, ax = plt.subplots(figsize=(8, 2.5), layout="constrained")
k = smoothed.var(axis=1).argmax()
ax.plot(raw.times[:480], 1e9 * smoothed[k], "0.6", label="Smoother")
ax.plot(raw.times[:480], 1e9 * live[k], lw=1, label="Stream")
ax.set(xlabel="Time (s)", ylabel="Current (nA·m)", title=gyri[2].name)
legend = fig.legend(loc="outside right upper")
