"""Fits with places, of several averages and with regressors."""

import mne
import numpy as np
import pandas as pd

import mne_dynamics as md

from . import attributes
from .inverse import EVENTS, head, recording


def fit(inst, events=None, regressors=None, **settings):
    cov = mne.compute_covariance(recording("epochs"), tmax=0)
    inverse = md.KalmanEMInverse(head()[1], cov, max_iter=4, loose=0, **settings)
    return inverse.fit(inst, events, regressors=regressors)


def of_averages():
    return fit(recording("epochs").average(by_event_type=True), tmin=0)


def with_metadata():
    epochs = recording("epochs")
    epochs.metadata = pd.DataFrame(dict(size=np.arange(len(epochs)) % 3))
    return fit(epochs, regressors=["size"])


def with_a_channel():
    raw = recording("raw")
    values = np.random.default_rng(1).standard_normal((1, raw.n_times))
    extra = mne.io.RawArray(values, mne.create_info(["size"], 100.0, "misc"))
    raw.add_channels([extra], force_update_info=True)
    return fit(raw, EVENTS, ["size"], tmax=0.2)


CASES = {
    each.__name__: (md.read_kalman_em, each)
    for each in (of_averages, with_metadata, with_a_channel)
}


def outputs(name, inverse):
    found = attributes(inverse, "conditions_ regressors_ cv_score_ sparsity_ tmin")
    label = mne.Label(inverse.forward["src"][0]["vertno"][:20], hemi="lh")
    for each in inverse.conditions_ + inverse.regressors_:
        found[f"response {each}"] = inverse.get_response(each)
        found[f"moment {each}"] = inverse.get_moment(label, each)
    dipoles, found["regions"] = inverse.find_sources(inverse.conditions_[0])
    found["dipoles"] = dipoles and attributes(dipoles, "times pos amplitude ori gof")
    return found
