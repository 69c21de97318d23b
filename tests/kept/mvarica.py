"""Separations of coupled sources, which came after format version 1."""

import mne_dynamics as md

from . import attributes, coupled, eeg_raw


def recording(seed=0):
    return eeg_raw(coupled(3, 1500, seed) ** 3)


CASES = dict(
    coupled=(md.read_mvarica, lambda: md.MVARICA(order=2, rng=0).fit(recording()))
)


def outputs(name, ica):
    return attributes(ica, "order rng n_iter_ n_samples_ ch_names fit_params") | dict(
        patterns=ica.get_components(),
        sources=ica.get_sources(recording(1)),
        pdc=ica.mvar_.connectivity("pdc"),
    )
