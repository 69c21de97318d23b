"""Structured covariances."""

from functools import partial

import mne
import numpy as np

import mne_dynamics as md

from . import attributes, coupled, eeg_raw


def recording(seed=0):
    mixing = np.random.default_rng(7).standard_normal((5, 5))
    return eeg_raw(mixing @ coupled(5, 1200, seed)).set_eeg_reference(projection=True)


def trials(seed=0):
    return mne.make_fixed_length_epochs(recording(seed), 0.12, preload=True)


def fit(**settings):
    return md.compute_structured_covariance(trials(), **settings)


def plain():
    epochs = trials()
    epochs.info["bads"] = ["E3"]
    cov = mne.compute_covariance(epochs)
    del cov["estimator"]  # which release 0.1.0 could not save
    return md.StructuredNoiseCovariance(cov)


def centered():
    epochs = trials().apply_baseline((None, None))
    return md.compute_structured_covariance(epochs, model="kronecker", temporal="full")


CASES = {
    name: (md.read_structured_covariance, function)
    for name, function in dict(
        plain=plain,
        diagonal=partial(fit, model="diagonal"),
        chosen=fit,
        centered=centered,
        groups=partial(fit, model="orthogonal", n_components=2, temporal="full"),
        raw=lambda: md.compute_structured_covariance(recording(), model="independent"),
    ).items()
}


def outputs(name, cov):
    epochs = trials(1)
    return attributes(
        cov, "data ch_names nfree model_ settings_ patterns_ groups_"
    ) | dict(
        selection=[[row[key] for row in cov.selection_] for key in ("model", "score")],
        bads=cov["bads"],
        projs=[proj["data"]["data"] for proj in cov["projs"]],
        temporal=[cov.get_temporal(cov.groups_.max(), n) for n in (12, 7)],
        score=cov.score(epochs),
        white=cov.whiten(epochs),
        white_average=cov.whiten(epochs.average()),
        solved=cov.solve(epochs.get_data()[:2, : len(cov.patterns_)]),
        log_determinant=cov.log_determinant(12),
        sample=cov.sample(2, 12, rng=0),
        plain=cov.to_covariance().data,
    )
