"""
Where is a visual response, and does it follow the reaction time?
=================================================================

One subject saw a square 80 times and pressed a button, under 30 electrodes. This
example fits the response, checks the fit, names its sources, and tests the response
and its regression on the reaction time.
"""

# %%
# The trials
# ----------
# Blinks and eye movements are removed first, by independent component analysis: they
# would be the largest sources. The reaction time becomes a column of the metadata, and
# trials without a press are left out.

# sphinx_gallery_thumbnail_number = 3
import mne

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("eeg_visual")
raw = mne.io.read_raw(folder / "test_raw.set", preload=True)
montage = mne.channels.read_custom_montage(folder / "test_chans.locs")
raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
raw.set_channel_types(dict(EOG1="eog", EOG2="eog"))
raw.set_montage("colin27_1005", match_case=False).filter(0.5, 30)
ica = mne.preprocessing.ICA(20, rng=0).fit(raw.copy().filter(1, None), decim=2)
ica.apply(raw, exclude=ica.find_bads_eog(raw, ["EOG1", "EOG2", "FPz"], 2.5)[0])
raw.pick("eeg").set_eeg_reference(projection=True)

events, codes = mne.events_from_annotations(raw)
metadata, events, codes = mne.epochs.make_metadata(
    events, codes, 0, 1, raw.info["sfreq"], row_events=["square"]
)
epochs = mne.Epochs(raw, events, codes, -0.25, 0.75, metadata=metadata)
epochs = epochs.load_data()["rt > 0"]
noise_cov = mne.compute_covariance(epochs, tmax=0)

# %%
# The head
# --------
# This subject has no MRI, so the template serves, with three layers.

template = md.datasets.data_path("subjects/fsaverage5")
src = mne.setup_source_space("fsaverage5", "ico3", "white", template.parent, False)
layers = mne.read_bem_surfaces(template / "bem" / "fsaverage5-1280x3-bem.fif")
bem = mne.make_bem_solution(layers)
forward = mne.make_forward_solution(raw.info, "fsaverage", src, bem)

# %%
# Fit, and check the fit
# ----------------------
# The residual should look like the baseline. The held-out R² says how well the
# currents from one half of the trials predict the average of the other half.

inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs, regressors=["rt"])
print(f"Held-out R²: {inverse.cv_score_:.2f}")
fig = inverse.plot_fit(epochs.average())

# %%
# Which sources, and are they real?
# ---------------------------------
# The p-values are corrected over all sources and times. The map shows the significant
# currents, and a time course is bold where it is significant. With 30 electrodes and a
# template, a source's radius is large: the data tell the lobe, and not the gyrus.

p = inverse.test_response(epochs, "square", rng=0)
fig = inverse.plot_response("square", mask=p)
atlas = mne.read_labels_from_annot("fsaverage5", subjects_dir=template.parent)
inverse.describe_sources("square", labels=atlas, p=p, frame="mni")

# %%
# The response on the cortex
# --------------------------
# The estimate is an ordinary :class:`mne.SourceEstimate`, here at its peak
# and in nA·m.

stc = 1e9 * inverse.get_response("square")
if mne.viz.get_3d_backend():
    brain = stc.plot(
        subjects_dir=template.parent,
        initial_time=stc.get_peak()[1],
        clim=dict(kind="percent", lims=[90, 96, 99.9]),
        hemi="split",
        views=["lateral", "medial"],
        size=(700, 500),
        background="white",
        time_viewer=False,
    )

# %%
# Does it follow the reaction time?
# ---------------------------------
# The regression coefficient is in A·m for each second of reaction time.

p_rt = inverse.test_response(epochs, "rt", rng=0)
fig = inverse.plot_response("rt", mask=p_rt)

# %%
# What a paper would say
# ----------------------
# The data cannot tell whether slow trials have a smaller wave or a later one:
# both give a coefficient. Nor does one subject say anything of others. A corrected
# test shows that there is an effect, and not when it begins.

print(
    f"In {len(epochs)} trials, the response peaked at {stc.get_peak()[1]:.2f} s "
    f"(p = {p.data.min():.3f}) and varied with\nthe reaction time "
    f"(p = {p_rt.data.min():.3f}; both corrected over sources and times)."
)
