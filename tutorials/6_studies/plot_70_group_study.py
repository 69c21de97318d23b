"""
Many subjects on a Dask cluster
===============================

All parallel work goes through joblib, and fitted objects can be pickled. A study
therefore moves from a laptop to a cluster by naming a backend. This needs the
``dask`` extra.
"""

# %%
# One subject
# -----------
# For your own study, read the subject's file here::
#
#     raw = mne.io.read_raw(f"sub-{subject:02d}_raw.fif")

import joblib
import matplotlib.pyplot as plt
import numpy as np
from distributed import Client

import mne_dynamics as md


def analyse(subject):
    """Give the Granger causality of one subject."""
    raw, _ = md.simulation.simulate_chain(30, rng=subject)
    return md.MVAR(verbose=False).fit(raw).connectivity("gc")


# %%
# All subjects
# ------------
# ``Client("tcp://scheduler:8786")`` would use a real cluster. The ``n_jobs`` of this
# package's own functions follow the same backend, and give the serial result.

if __name__ == "__main__":
    with (
        Client(n_workers=2, processes=False, dashboard_address=None),
        joblib.parallel_config(backend="dask"),
    ):
        results = joblib.Parallel(-1)(joblib.delayed(analyse)(s) for s in range(24))

    values = np.array([result.get_data("dense") for result in results])
    names, freqs = results[0].names, results[0].freqs
    fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for source, target in ((0, 1), (1, 2), (0, 2)):
        low, middle, high = np.quantile(values[:, source, target], [0.1, 0.5, 0.9], 0)
        ax.fill_between(freqs, low, high, alpha=0.25)
        ax.plot(freqs, middle, label=f"{names[source]} → {names[target]}")
    ax.set(xlabel="Frequency (Hz)", ylabel="Granger causality")
    ax.set_title("The median of 24 subjects, and the middle 80%")
    ax.legend()
