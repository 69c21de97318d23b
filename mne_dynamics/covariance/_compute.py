"""Estimating a structured covariance from Epochs or Raw."""

from copy import deepcopy
from dataclasses import asdict
from typing import Any

import mne
import numpy as np

from .._data.noise_level import helmert_contrasts
from .._data.picks import pick_names
from .._data.segments import Segments
from .._data.spans import time_slice
from .._data.subspace import scales_by_type
from .._data.whitening import (
    Rank,
    check_live,
    checked_projector,
    compensation_grade,
    make_whitener,
)
from .._noise.structure import Structure, embed
from .._utils.checks import check_int, check_number, check_option, check_type
from .._utils.limits import check_duration, check_size
from .._utils.log import Verbose, logged, logger, warn
from ._covariance import StructuredNoiseCovariance, with_structure
from ._cross_validation import MIN_TRIALS, MULTI_PAIR, list_candidates, select
from ._groups import MIN_SAMPLES, NoiseTrials

_MODELS = ("auto", "diagonal", "spatial", "kronecker", *MULTI_PAIR)
_PIECE = 384  # samples of Raw in one trial
_MAX_UNUSED = 0.2  # the share of Raw that may lie in spans too short for a trial


@logged
def compute_structured_covariance(
    epochs: Any,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    model: str = "auto",
    n_components: int | str | None = "auto",
    grouping: str = "auto",
    temporal: str = "auto",
    shrinkage: float | str = "auto",
    picks: Any = None,
    rank: Rank = None,
    reject_by_annotation: bool = True,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> StructuredNoiseCovariance:
    """Estimate the covariance of the noise in space and time.

    The noise is a sum of spatial components, in groups that each share one
    covariance in time :footcite:`PlisEtAl`. Whatever is left at ``"auto"`` is
    chosen by the likelihood of held-out trials.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Epochs | mne.io.Raw
        The data. The average of each condition is not taken for noise. Raw, such
        as an empty room, gives a stationary model.
    tmin, tmax : float | None
        The window of the noise, in seconds.
    model : str
        ``"diagonal"`` and ``"spatial"`` are white in time. ``"kronecker"`` is one
        pair of a spatial and a temporal matrix, by maximum likelihood.
        ``"orthogonal"`` gives principal components temporal matrices of their own,
        and ``"independent"`` does so for components that are uncorrelated in every
        frequency band. Or ``"auto"``.
    n_components : int | None | "auto"
        For those last two, the number of components that stand alone, or of
        clusters. None lets every component stand alone.
    grouping : "strongest" | "clusters" | "auto"
        Whether the strongest components stand alone and the rest share a matrix,
        or similar ones do. With a given ``n_components``, ``"auto"`` is the first.
    temporal : "full" | "stationary" | "auto"
        A free matrix for the window, or an autoregression. A full model has a
        stationary counterpart, which serves windows of any other length.
    shrinkage : float | "auto"
        From 0 to 1, the weight of the pooled temporal matrix in that of each
        group. For ``"kronecker"`` it is the weight of white noise.
    picks : str | list | None
        The channels. None is the good data channels.
    rank : None | "info" | "full" | dict
        An upper limit on the rank, as in MNE.
    reject_by_annotation : bool
        Whether to leave out the BAD spans of Raw.
    n_jobs : int | None
        The number of models to compare at once.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    cov : StructuredNoiseCovariance
        The covariance, which is also an :class:`mne.Covariance`.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> epochs = md.simulation.simulate_evoked(forward, info, rng=0).epochs
    >>> cov = md.compute_structured_covariance(epochs[:30], tmax=0, verbose=False)
    >>> spatial = md.compute_structured_covariance(
    ...     epochs[:30], tmax=0, model="spatial", verbose=False
    ... )
    >>> cov.score(epochs[30:]) > spatial.score(epochs[30:])
    True
    """
    if isinstance(epochs, list) and all(isinstance(e, mne.BaseEpochs) for e in epochs):
        epochs = mne.concatenate_epochs([e.copy() for e in epochs], verbose="error")
    check_type("epochs", epochs, (mne.BaseEpochs, mne.io.BaseRaw), "Epochs or Raw")
    check_option("model", model, _MODELS)
    check_option("grouping", grouping, ("auto", "strongest", "clusters"))
    check_option("temporal", temporal, ("auto", "full", "stationary"))
    weight = None if shrinkage == "auto" else check_number("shrinkage", shrinkage, 0, 1)
    alone, least = None, int(grouping == "clusters")
    if n_components not in ("auto", None):
        alone = check_int("n_components", n_components, least)
    info, window = epochs.info, time_slice(epochs.times, tmin, tmax)
    order = pick_names(info, picks)
    names = sorted(order)
    segments = Segments(epochs, names, reject_by_annotation, window)
    if segments.is_raw:
        if temporal == "full":
            raise ValueError("Raw has no window for temporal='full': use Epochs.")
        trials = _raw_noise(segments)
        temporal, centered, limits = "stationary", False, None
    else:
        trials, centered = _epoch_noise(segments)
        limits = float(epochs.times[window][0]), float(epochs.times[window][-1])

    _, n_trials, n_times = trials.shape
    count, projector = n_trials * n_times, checked_projector(info["projs"], names)
    flat = trials.reshape(len(names), -1)
    del trials
    marginal = projector @ (flat @ flat.T) @ projector.T / count
    if count < MIN_SAMPLES * len(names):
        warn(
            f"Too few samples ({count}) for {len(names)} channels: the covariance is "
            "unreliable. Use more trials or a longer window."
        )
    plain = mne.Covariance(marginal, names, [], info["projs"], count, verbose=False)
    whitener = make_whitener(plain, info, names, rank)
    scales = scales_by_type(np.diag(marginal), segments.types)
    std = np.linalg.norm(whitener.colorer / scales[:, None], axis=0)
    to_axes = whitener.matrix * std[:, None]
    x = (to_axes @ flat).reshape(-1, n_trials, n_times)
    del flat
    if centered:
        x -= x.mean(axis=2, keepdims=True)
    noise = NoiseTrials(x, whitener.colorer / scales[:, None] / std, centered)

    alone = len(std) if n_components is None else alone
    candidates = list_candidates(x.shape, model, temporal, weight, grouping, alone)
    if temporal == "full" and model in ("auto", *MULTI_PAIR):
        check_size(
            "tmax - tmin",
            n_times,
            lambda n: 8.0 * (alone or len(std)) * n**2,
            seconds=lambda n: (n - 1) / info["sfreq"],
            remedy="Or use temporal='stationary'.",
        )
    best, chosen, selection = select(noise, candidates, model == "auto", n_jobs)
    logger.info("Noise model: %s, %d group(s)", best.model, best.n_groups(len(std)))

    if best.model == "diagonal":
        marginal = np.diag(np.diag(marginal))
    structure = Structure(
        model=embed(chosen, to_axes, noise.axes, scales),
        names=names,
        marginal=marginal,
        scales=scales,
        centered=centered,
        sfreq=segments.sfreq,
        window=limits,
        settings=asdict(best),
        compensation=compensation_grade(info, names),
        selection=selection,
    )
    bads, data = [n for n in info["bads"] if n in names], structure.on(order).marginal
    plain = mne.Covariance(data, order, bads, list(info["projs"]), count, verbose=False)
    return with_structure(deepcopy(plain), structure)


def _check_shape(n_trials: int, n_times: int) -> None:
    if n_trials < 2 or n_times < 4:
        raise ValueError(
            f"The noise needs at least 2 trials of 4 samples, got {n_trials} of "
            f"{n_times}. Use more data or a longer window."
        )


def _epoch_noise(segments: Segments) -> tuple[np.ndarray, bool]:
    """Get (n, n_trials, n_times) noise, and whether its level is unknown."""
    data, epochs = segments.get(*segments.spans[0]), segments.inst
    _check_shape(*data.shape[::2])
    _, kinds, counts = np.unique(
        epochs.events[:, 2], return_inverse=True, return_counts=True
    )
    # Trials with codes of their own are taken as one condition.
    kinds[counts[kinds] == 1] = -1
    conditions = [np.flatnonzero(kinds == k) for k in np.unique(kinds)]
    trials = np.empty((data.shape[1], len(data) - len(conditions), data.shape[2]))
    # One channel at a time stays in the cache.
    for row, out in enumerate(trials):
        parts = [helmert_contrasts(data[members, row, None]) for members in conditions]
        out[:] = np.concatenate(parts)[:, 0]
    spread = np.ptp(trials, axis=2).max(axis=1)
    check_live(spread, segments.names, epochs.info)
    detrended = np.all(abs(trials.mean(axis=2)).T <= 1e-5 * spread)
    return trials, bool(epochs.baseline or detrended)


def _raw_noise(segments: Segments) -> np.ndarray:
    """Cut the clean spans, each less its mean, into trials of one length."""
    spans, n = np.array(segments.spans, int).reshape(-1, 2), len(segments.names)
    lengths = np.diff(spans)[:, 0]
    ordered = np.sort(lengths)
    usable = ordered[ordered.cumsum() > _MAX_UNUSED * lengths.sum()]
    size = max(int(usable.min(initial=min(_PIECE, lengths.sum() // MIN_TRIALS))), 1)
    _check_shape(int(np.sum(lengths // size)), size)
    check_duration("tmax - tmin", lengths.sum(), segments.sfreq, 48.0 * n)
    trials = []
    for start, stop in spans[lengths >= size].tolist():
        data = segments.get(start, stop - (stop - start) % size)[0]
        trials.append((data - data.mean(axis=1, keepdims=True)).reshape(n, -1, size))
    segments.check_live()
    return np.concatenate(trials, axis=1)
