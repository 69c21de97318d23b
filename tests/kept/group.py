"""A fit of a group."""

import mne
import numpy as np
import pandas as pd

import mne_dynamics as md

from . import attributes
from .inverse import head, recording


def fit():
    subjects = [recording("epochs", seed) for seed in range(6)]
    covs = [mne.compute_covariance(epochs, tmax=0) for epochs in subjects]
    covs[1] = md.compute_structured_covariance(subjects[1], tmax=0, model="kronecker")
    return md.GroupInverse(head()[1], covs, loose=0).fit(subjects)


def with_regressor():
    subjects = [recording("epochs", seed) for seed in range(2)]
    for epochs in subjects:
        epochs.metadata = pd.DataFrame(dict(size=np.arange(len(epochs)) % 3))
    cov = mne.compute_covariance(subjects[0], tmax=0)
    group = md.GroupInverse(head()[1], [cov, cov], loose=0)
    return group.fit(subjects, regressors=["size"])


CASES = dict(
    group=(md.read_group_inverse, fit),
    regressor=(md.read_group_inverse, with_regressor),
)


def outputs(name, group):
    found = attributes(group, "conditions_ counts_ response_variance_ ch_names_ loose")
    found["noise_cov"] = [type(cov).__name__ for cov in group.noise_cov]
    found["response"] = group.get_response("left", pick_ori="vector")
    found["responses"] = group.get_responses({"left": 1, "right": -1})[-1]
    found["regions"] = group.find_sources("left")[1]
    label = mne.Label(group.forward["src"][0]["vertno"][:20], hemi="lh")
    found["table"] = group.to_data_frame(label, 0, 0.1)["amplitude"].to_numpy()
    return found
