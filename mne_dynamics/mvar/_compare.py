"""The difference in connectivity between two conditions."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from math import comb
from typing import Any

import mne
import numpy as np

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, TrialSums
from .._data.containers import check_freqs, make_container
from .._data.noise_level import helmert_contrasts
from .._data.series import Series, are_joined_trials, as_instance
from .._data.subspace import scales_by_type
from .._stats.permutation import two_sample_pvalues
from .._stats.resampling import AT_ONCE
from .._utils.checks import check_int, check_type, list_names
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import Verbose, logged, warn
from ._bootstrap import Refit
from ._diagnostics import warn_of_response
from ._mvar import MVAR
from ._nuisance import distinct_sample
from ._sample import Sample, load_sample, series_sums
from ._space import Space, make_space


@logged
def compare_connectivity(
    model: MVAR,
    epochs_a: Any,
    epochs_b: Any,
    method: str,
    *,
    freqs: Any = None,
    n_permutations: int = 1000,
    sfreq: float | None = None,
    names: Sequence[Any] | None = None,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> tuple[Any, Any]:
    """Test where a measure of connectivity differs between two conditions.

    Whole trials are permuted between the conditions. That keeps their counts, and so
    the bias of a measure, which is larger for fewer trials. Each channel is first
    scaled to one prediction error in both, so a change of amplitude alone is never
    significant, except for ``"csd"``.

    Parameters
    ----------
    model : MVAR
        The settings of the fits. It is not changed. An order that is a criterion is
        chosen for each condition, and the higher one is used for both.
    epochs_a, epochs_b : mne.Epochs | ndarray | list
        The trials of each condition, of one length. Their numbers may differ.
    method : str
        As in :meth:`MVAR.connectivity`.
    freqs : array-like | None
        The frequencies in Hz. None is 129 from 0 to Nyquist's.
    n_permutations : int
        The number of permutations. No p-value is below ``1 / (n_permutations + 1)``.
    sfreq : float | None
        The sampling rate of arrays.
    names : sequence of str | sequence of mne.Label | None
        The names of time courses, or the labels from which they were extracted.
    rng : int | numpy.random.Generator | None
        The seed or generator.
    n_jobs : int | None
        The number of jobs.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    difference : mne_connectivity.SpectralConnectivity
        The first condition's fit less the second's, as ``[source, target, frequency]``.
    pvalues : mne_connectivity.SpectralConnectivity
        Two-sided, and corrected for the family-wise error over all links and
        frequencies by the largest standardised difference. The diagonal is 1.

    See Also
    --------
    MVAR.confidence_bands

    Examples
    --------
    >>> import mne_dynamics as md
    >>> x = md.simulation.simulate_chain(rng=0)[0].get_data(["a", "b"])
    >>> trials = x.reshape(2, 60, 100).swapaxes(0, 1)
    >>> linked, unlinked = trials[:20], trials[20:].copy()
    >>> unlinked[:, 1] = unlinked[::-1, 1]  # b from another trial
    >>> difference, p = md.compare_connectivity(
    ...     md.MVAR(2), linked, unlinked, "pdc", freqs=[10], n_permutations=99,
    ...     sfreq=100, rng=0, verbose=False,
    ... )
    >>> float(p.get_data("dense")[0, 1, 0])
    0.01
    """
    check_type("model", model, MVAR, "an MVAR")
    check_int("n_permutations", n_permutations, 20)
    check_size("n_permutations", n_permutations, lambda k: 8.0 * k, most=MAX_COUNT)
    both = [as_instance(epochs, sfreq, names) for epochs in (epochs_a, epochs_b)]
    _check_trials(*both)
    fits, series = _fit_conditions(model, both, method)
    fit = max(fits, key=lambda each: (each.sensor_noise_.any(), each.order_))
    channels, n, lags = series[0].names, len(fit.ch_names_), fit._n_lags
    freqs = check_freqs(freqs, series[0].sfreq, 48.0 * (AT_ONCE * n**2 + lags**2))
    n_trials = sum(each.n_trials for each in series)
    check_size("The number of trials", n_trials, lambda k: 24.0 * k * (lags + 1) * n**2)

    samples, refits = _common_scale(fits, series, fit._refit(method, freqs), lags)
    warn_of_response(any(sample.had_response for sample in samples))
    a, b = (refit(x.sums()[0]) for refit, x in zip(refits, samples, strict=True))
    first, second = map(_exchangeable, samples, series)
    counts = [sum(x.shape[1] for x in blocks) for blocks in (first, second)]
    trials, links = TrialSums(first + second, lags), 1 - np.eye(n)

    def differences(rows: np.ndarray) -> np.ndarray:
        halves = zip(refits, np.hsplit(rows, counts[:1]), strict=True)
        one, other = ([refit(trials.sums(k)) for k in half] for refit, half in halves)
        return np.subtract(one, other) * links

    # The mean under permutation is what amplitudes and counts make of equal links.
    # Departing from it is no difference unless the fits show one.
    rng = np.random.default_rng(rng)
    pvalues = two_sample_pvalues(
        differences, counts, abs(a - b), n_permutations, rng, n_jobs
    )
    difference = make_container((a - b).T, channels, method, freqs)
    return difference, make_container(pvalues.T, channels, "pvalue", freqs)


def _check_trials(first: Any, second: Any) -> None:
    """Require trials that can be exchanged."""
    ragged = any(map(are_joined_trials, (first, second)))
    if not ragged and not all(isinstance(x, mne.BaseEpochs) for x in (first, second)):
        raise TypeError(
            "Both conditions must be trials. Cut a continuous recording with "
            "mne.make_fixed_length_epochs."
        )
    if ragged or len(first.times) != len(second.times):
        raise ValueError("Only trials of one length can be exchanged. Crop them alike.")
    if comb(len(first) + len(second), len(first)) <= 40:
        warn(
            f"{len(first)} and {len(second)} trials have too few permutations for "
            "p < 0.05. Use more trials."
        )


def _fit_conditions(
    model: MVAR, both: list[Any], method: str
) -> tuple[list[MVAR], list[Series]]:
    """Fit each condition alone, and open both with their channels in one order."""
    fits = [copy(model).fit(epochs) for epochs in both]
    if odd := sorted(set(fits[0].ch_names_) ^ set(fits[1].ch_names_)):
        raise ValueError(
            f"Only one condition has the good channels {list_names(odd)}. Give both "
            "the same channels and info['bads']."
        )
    min(fits, key=lambda each: each.n_components_)._check_method(method)
    for fit, epochs in zip(fits, both, strict=True):
        fit._warn_of_late_link(fit._series(epochs))
    return fits, [fits[0]._series(epochs) for epochs in both]


def _common_scale(
    fits: list[MVAR], series: list[Series], refit: Refit, lags: int
) -> tuple[list[Sample], list[Refit]]:
    """Load the conditions as components of channels whose residuals have one size.

    Residuals set the scale, since a signal's own size grows with a link into it. Each
    refit gives any trials the amplitudes of its condition again.
    """
    rank, types = min(fit.n_components_ for fit in fits), series[0].types
    # Channels of deficient rank stay in one subspace only if whole types are scaled.
    groups = tuple(series[0].names if rank == len(types) else types)

    def sizes_of(space: Space, sums: LagSums) -> np.ndarray:
        return space.sizes(Regression(sums, rank, refit.ridge).process().cov, groups)

    spaces = [make_space(each.covariance, types, rank) for each in series]
    sums = (series_sums(*each, lags) for each in zip(series, spaces, strict=True))
    sizes = list(map(sizes_of, spaces, sums))
    scaled = refit.method != "csd"
    pairs = list(zip(series, sizes if scaled else sizes[:1] * 2, strict=True))
    covs = [each.covariance / np.outer(size, size) for each, size in pairs]
    space = make_space(np.average(covs, 0, [x.n_trials for x in series]), types, rank)
    samples, refits = [], []
    for each, size in pairs:
        scales = scales_by_type(np.diag(each.covariance), types)
        own = replace(space.rescaled(size), type_scales=scales)
        samples.append(distinct_sample(load_sample(each, own, lags, refit.ridge), each))
        rms = sizes_of(own, samples[-1].sums()[0]) if scaled else None
        refits.append(replace(refit, space=own, sizes=rms, groups=groups))
    return samples, refits


def _exchangeable(sample: Sample, series: Series) -> list[np.ndarray]:
    """Turn N trials less their average into N - 1 with the same lagged products.

    Trials that sum to zero cannot be exchanged with others. Overlapping epochs, which
    have been trimmed, stay as they are.
    """
    if not series.subtracted or len(sample.blocks) > 1:
        return sample.blocks
    codes, trials = series.inst.events[:, 2], sample.blocks[0].swapaxes(0, 1)
    alike = [helmert_contrasts(trials[codes == code]) for code in np.unique(codes)]
    return [np.concatenate(alike).swapaxes(0, 1)]
