"""Separations and identified paths."""

import mne
import numpy as np
from scipy.signal import lfilter

import mne_dynamics as md

from . import attributes, coupled, eeg_raw, events_at

EVENTS = events_at(np.arange(50, 3900, 50))


def mixture(seed=0):
    sources = coupled(4, 4000, seed)
    sources[:2] += 3 * np.sin(2 * np.pi * np.arange(4000) / [[50], [12.5]])
    return eeg_raw(np.random.default_rng(7).standard_normal((4, 4)) @ sources)


def marked():
    sobi = md.SOBI(3, lags=[0.01, 0.02, 0.05]).fit(mixture())
    sobi.exclude, sobi.labels_ = [1], {"eog/0/E1": [1]}
    return sobi


def from_epochs():
    return md.SOBI(0.999).fit(mne.make_fixed_length_epochs(mixture(), 2.0))


def separated():
    model = md.BlindIdentification(2, picks=["E0", "E1"], reduce=False)
    return model.fit(mixture(), events=EVENTS)


def plain():
    # Short trials keep the horizon, and so the file, small.
    epochs = mne.make_fixed_length_epochs(eeg_raw(coupled(2, 4000)), 0.12)
    return md.BlindIdentification().fit(epochs)


def noisy():
    x = lfilter([1], [1, -1.2, 0.6], coupled(2, 4000))
    x += 0.3 * x.std() * np.random.default_rng(1).standard_normal(x.shape)
    epochs = mne.make_fixed_length_epochs(eeg_raw(x), 0.12)
    return md.BlindIdentification(sensor_noise=True).fit(epochs)


CASES = dict(
    sobi_marked=(md.read_sobi, marked),
    sobi_epochs=(md.read_sobi, from_epochs),
    paths_plain=(md.read_blind_identification, plain),
    paths_separated=(md.read_blind_identification, separated),
)
VERSION_1 = list(CASES)
CASES["paths_noisy"] = md.read_blind_identification, noisy


def sobi_outputs(sobi):
    raw = mixture(1)
    return attributes(
        sobi,
        "n_components lags lags_ n_components_ n_iter_ n_samples_ exclude labels_ "
        "ch_names current_fit method fit_params pca_explained_variance_",
    ) | dict(
        patterns=sobi.get_components(),
        sources=sobi.get_sources(raw),
        cleaned=sobi.apply(raw.copy()),
        remixed=sobi.remix(raw, [0, 2]),
        periodic=sobi.find_periodic_components(raw, events=EVENTS),
    )


def outputs(name, model):
    if name.startswith("sobi"):
        return sobi_outputs(model)
    raw, freqs = mixture(1), [0, 7, 31]
    evoked = mne.Epochs(raw, EVENTS, tmin=-0.1, tmax=0.3).average()
    system = model.get_system("E0", "E1")
    return attributes(
        model,
        "sensor_noise_ "
        * (name == "paths_noisy")
        + "order reduce order_ A_ B_ C_ innovation_cov_ singular_values_ zero_radius_ "
        "innovation_correlation_ order_spread_ components_ ch_names_",
    ) | dict(
        sobi=model.sobi_ and sobi_outputs(model.sobi_),
        paths=model.transfer_function(freqs=freqs, noise=True),
        other_order=model.transfer_function(freqs=freqs, order=4),
        impulses=model.impulse_response(),
        system=system.impulse(n=8)[1][0],
        bands=model.confidence_bands(freqs=freqs, n_resamples=5, rng=0),
        signals=model.get_signals(raw),
        errors=model.prediction_error(evoked),
    )
