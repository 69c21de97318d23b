"""
From a recording to parcels, their spectra and their links
==========================================================

Every electrode sees every source, so links between electrodes mostly show volume
conduction. This example takes a minute of rest with closed eyes to eight parcels of an
atlas, and tests which of them drive which.
"""

# %%
# The recording and the head
# --------------------------
# A high-pass filter removes drift, and a projector removes eye movements. Do not
# low-pass the data: the autoregression would describe the filter.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
folder = md.datasets.data_path("eeg_rest_motor")
raw = mne.io.read_raw(folder / "S001R02.edf").crop(0, 60).load_data()
mne.datasets.eegbci.standardize(raw)
raw.set_montage("colin27_1005").set_eeg_reference(projection=True).filter(1, None)
eyes = mne.preprocessing.compute_proj_eog(raw, ch_name="Fpz", n_eeg=1, reject=None)
raw.add_proj(eyes[0])

template = md.datasets.data_path("subjects/fsaverage5")
src = mne.setup_source_space("fsaverage5", "ico3", "white", template.parent, False)
layers = mne.read_bem_surfaces(template / "bem" / "fsaverage5-1280x3-bem.fif")
bem = mne.make_bem_solution(layers)
forward = mne.make_forward_solution(raw.info, "fsaverage", src, bem)

# %%
# One signal for each parcel
# --------------------------
# Choose a few parcels that lie well apart. The result is a Raw like any other.

names = "lateraloccipital|superiorparietal|precentral|rostralmiddlefrontal"
labels = mne.read_labels_from_annot(
    "fsaverage5", regexp=names, subjects_dir=template.parent
)
inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(raw.info)).fit(raw)
signals = inverse.extract_label_data(raw, labels)

spectrum = signals.compute_psd(fmin=2, fmax=40, n_fft=320)
fig, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.semilogy(spectrum.freqs, 1e18 * spectrum.get_data().T, label=signals.ch_names)
ax.set(xlabel="Frequency (Hz)", ylabel="Power ((nA·m)²/Hz)")
legend = fig.legend(loc="outside right upper")

# %%
# Which drives which?
# -------------------
# Parcels still leak into one another, and other sources leak into all of them. The
# plain test then finds most links, true or not. **Test with time reversal**: a true
# link turns round when time runs backwards, and leakage does not.

model = md.MVAR().fit(signals)
p = model.test_links(signals, time_reversed=True).get_data("dense")
for source, target in np.argwhere(p < 0.05):
    print(signals.ch_names[source], "→", signals.ch_names[target])

# %%
# Granger causality shows the frequencies at which each link acts. One subject at rest
# has no known truth, so take these for hypotheses that a group must confirm.

fig = model.plot_connectivity("gc", freqs=range(2, 41))

# %%
# Without a head model, :class:`~mne_dynamics.MVARICA` finds sources by independent
# component analysis. It is an MNE ICA, with the sources' model in ``mvar_``::
#
#     ica = md.MVARICA(8, rng=0).fit(raw)
#     ica.plot_components()
#     ica.mvar_.plot_connectivity("gc")
