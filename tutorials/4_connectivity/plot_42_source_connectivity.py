"""
Which regions drive which?
==========================

Every sensor sees every source, so links between sensors mostly show field spread. Two
routes lead to the sources: an inverse solution, and a blind separation. Here occipital
cortex drives parietal cortex, that drives frontal cortex, and a temporal source is
alone.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_dynamics as md

mne.set_log_level("WARNING")
info = md.simulation.make_info(meg=None, eeg="biosemi64", sfreq=100)
forward = md.simulation.make_forward(info, grade=2)
network = md.simulation.simulate_network(forward, info, duration=60, rng=0)
raw, names = network.raw, network.sources.ch_names

# %%
# At the sensors
# --------------
# Take an electrode over each source. The test finds links that do not exist, and warns.

sensors = md.MVAR(picks=["O1", "CP3", "F4", "T8"]).fit(raw)
print((sensors.test_links(raw).get_data() < 0.05).sum(), "of 12 links have p < 0.05")

# %%
# From the inverse to regions
# ---------------------------
# Label time courses go in as an array, with their labels as ``names``. A list of them,
# from Epochs, would be taken as trials that start at ``tmin``.

noise_cov = mne.make_ad_hoc_cov(info, std=0.05 * raw.get_data().std())
stc = md.KalmanEMInverse(forward, noise_cov, loose=0).fit(raw).apply(raw)
courses = stc.extract_label_time_course(network.labels, forward["src"], "pca_flip")
regions = md.MVAR().fit(courses, sfreq=stc.sfreq, names=network.labels)

# %%
# Regions still leak into one another. Time reversal guards the test against that: a
# true link turns round when time runs backwards, and leakage does not.

pvalues = regions.test_links(courses, time_reversed=True)
for source, target in np.argwhere(pvalues.get_data("dense") < 0.05):
    print(pvalues.names[source], "→", pvalues.names[target])

# %%
# Without a head model
# --------------------
# :class:`~mne_dynamics.MVARICA` unmixes the residuals of an autoregression by
# independent component analysis (ICA). It is an MNE ICA, with the sources' model in
# ``mvar_``.

ica = md.MVARICA(4, rng=0).fit(raw)
fig = ica.plot_components()

# %%
# Side by side
# ------------
# Components come in an order of their own, so each is matched to its true source.

found = ica.get_sources(raw).get_data()
order = abs(np.corrcoef(network.sources.get_data(), found)[:4, 4:]).argmax(axis=1)
models = {
    "True sources": (md.MVAR().fit(network.sources), range(4)),
    "Sensors": (sensors, range(4)),
    "Regions": (regions, range(4)),
    "MVARICA": (ica.mvar_, order),
}
fig, axes = plt.subplots(1, 4, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, (title, (model, rows)) in zip(axes, models.items(), strict=True):
    values = model.granger_causality().get_data("dense")[np.ix_(rows, rows)]
    image = ax.imshow(values, cmap="Reds", vmin=0, vmax=0.25)
    ax.set(title=title, xlabel="Target")
    ax.set_xticks(range(4), names, rotation=90)
axes[0].set_yticks(range(4), names)
axes[0].set_ylabel("Source")
fig.colorbar(image, ax=axes, label="Granger causality", shrink=0.8)
