"""The difference in connectivity between two conditions."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from math import comb
from typing import Any

import mne
import numpy as np

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, lag_sums
from .._data.containers import check_freqs, make_container
from .._data.series import Series, are_joined_trials, as_instance
from .._data.subspace import scales_by_type
from .._utils.checks import check_int, check_type, list_names
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import Verbose, logged, warn
from .._utils.parallel import run_jobs
from ._base import series_sums
from ._doubts import warn_of_late_link
from ._mvar import MVAR
from ._parts import PartSums
from ._resampling import BATCH, channel_sizes, differences, largest_scores, moments
from ._sample import distinct_sample
from ._space import Space, make_space

_N_PILOT = 200  # further draws, which give each value its mean and spread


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
    both = [as_instance(epochs, sfreq, names) for epochs in (epochs_a, epochs_b)]
    _check_trials(*both)
    fits = [copy(model).fit(epochs) for epochs in both]
    if odd := sorted(set(fits[0].ch_names_) ^ set(fits[1].ch_names_)):
        raise ValueError(
            f"Only one condition has the good channels {list_names(odd)}. Give both "
            "the same channels and info['bads']."
        )
    fit = max(fits, key=lambda each: (each.sensor_noise_.any(), each.order_))
    min(fits, key=lambda each: each.n_components_)._check_method(method)
    channels, n, lags = fits[0].ch_names_, len(fit.ch_names_), fit._n_lags
    series = [fits[0]._series(epochs) for epochs in both]
    counts = [each.n_segments for each in series]
    if not isinstance(model.order, str):
        for fitted, each in zip(fits, series, strict=True):
            warn_of_late_link(each, fitted._space, fitted._predictor())
    freqs = check_freqs(freqs, series[0].sfreq, 48.0 * (BATCH * n**2 + lags**2))
    check_size(
        "n_permutations",
        n_permutations,
        lambda k: 16.0 * k * sum(counts),
        most=MAX_COUNT,
    )
    check_size(
        "The number of trials", sum(counts), lambda k: 24.0 * k * (lags + 1) * n**2
    )

    rank = min(each.n_components_ for each in fits)
    # Channels of deficient rank stay in one subspace only if whole types are scaled.
    groups = tuple(channels if rank == n else series[0].types)

    def error_sizes(space: Space, sums: LagSums) -> np.ndarray:
        # Those of the errors, since a signal's own size grows with a link into it.
        errors = Regression(sums, rank, fit.ridge_).process()
        return channel_sizes(space, errors.cov, groups)

    sizes = []
    for each in series:
        own = make_space(each.covariance, each.types, rank)
        sizes.append(error_sizes(own, series_sums(each, own, lags)))
    if method == "csd":
        sizes = [sizes[0]] * 2
    covariances = [
        s.covariance / np.outer(k, k) for s, k in zip(series, sizes, strict=True)
    ]
    space = make_space(np.average(covariances, 0, counts), series[0].types, rank)
    samples, sums, refits = [], [], []
    for each, size in zip(series, sizes, strict=True):
        scales = scales_by_type(np.diag(each.covariance), each.types)
        own = replace(space.rescaled(size), type_scales=scales)
        samples.append(distinct_sample(each, own.unmixing, lags, fit.ridge_))
        sums.append(lag_sums(samples[-1].blocks, lags))
        refits.append(fit._refit(method, freqs, own))
        if method != "csd":
            # Whatever trials stand in for a condition are given its amplitudes.
            size = error_sizes(own, sums[-1])
            refits[-1] = replace(refits[-1], sizes=size, groups=groups)
    if any(sample.had_response for sample in samples):
        warn(
            "The epochs hold an evoked response, so a change in it would pass for a "
            "change in connectivity. Give the model subtract_evoked=True."
        )
    trials = [
        _independent(s.blocks, each) for s, each in zip(samples, series, strict=True)
    ]
    counts = [sum(x.shape[1] for x in blocks) for blocks in trials]
    parts = PartSums([*trials[0], *trials[1]], lags)
    given = np.arange(sum(counts))[None]
    generator = np.random.default_rng(rng)
    orders = generator.permuted(given.repeat(_N_PILOT + n_permutations, 0), axis=1)

    def run(function: Any, orders: np.ndarray, label: str, *more: Any) -> list:
        batches = [orders[k : k + BATCH] for k in range(0, len(orders), BATCH)]
        jobs = [(refits, parts, counts[0], batch, *more) for batch in batches]
        return run_jobs(function, jobs, n_jobs, label)

    def mean_and_variance(draws: np.ndarray, label: str) -> tuple[np.ndarray, ...]:
        mean, power = np.sum(run(moments, draws, label), 0) / len(draws)
        return mean, power.real - abs(mean) ** 2

    center, variance = mean_and_variance(orders[:_N_PILOT], "Scaling")
    variance *= 1 - np.eye(n)
    # What cannot vary, such as an imaginary part at 0 Hz, holds only rounding errors.
    varies = variance > 1e-16 * variance.max(axis=0)
    weights = varies / np.sqrt(np.where(varies, variance, 1))
    largest = run(largest_scores, orders[_N_PILOT:], "Permutations", center, weights)
    (observed,) = differences(refits, parts, counts[0], given)
    a, b = (refit(each) for refit, each in zip(refits, sums, strict=True))
    # Mixed trials dilute a measure where each condition is louder in another channel.
    # So the spread of the given split, by a bootstrap, counts if it is the larger.
    firsts, choices = np.repeat([[0, counts[0]], counts], counts, axis=1)
    drawn = firsts + generator.integers(choices, size=(_N_PILOT, len(firsts)))
    spread = np.maximum(variance, mean_and_variance(drawn, "Bootstrap")[1])
    weights = varies / np.sqrt(np.where(varies, spread, 1))
    # The centre is what amplitudes and counts make of equal links. Departing from it is
    # no difference unless the fits show one. The margin lets a permutation that
    # repeats the given split count as a tie.
    scores = np.minimum(abs(observed - center), abs(a - b)) * weights * (1 - 1e-9)
    below = np.searchsorted(np.sort(np.concatenate(largest)), scores)
    pvalues = (n_permutations - below + 1) / (n_permutations + 1)
    return (
        make_container((a - b).T, channels, method, freqs),
        make_container(pvalues.T, channels, "pvalue", freqs),
    )


def _check_trials(first: Any, second: Any) -> None:
    """Require trials that can be exchanged."""
    if any(map(are_joined_trials, (first, second))):
        raise ValueError(
            "Only trials of one length can be exchanged. Crop them alike, or cut them."
        )
    if not all(isinstance(each, mne.BaseEpochs) for each in (first, second)):
        raise TypeError(
            "Both conditions must be trials. Cut a continuous recording with "
            "mne.make_fixed_length_epochs."
        )
    if len(first.times) != len(second.times):
        raise ValueError(
            f"The trials must have one length, got {len(first.times)} and "
            f"{len(second.times)} samples. Crop them alike."
        )
    if comb(len(first) + len(second), len(first)) <= 40:
        warn(
            f"{len(first)} and {len(second)} trials have too few permutations for "
            "p < 0.05. Use more trials."
        )


def _independent(blocks: list[np.ndarray], series: Series) -> list[np.ndarray]:
    """Turn N trials less their average into N - 1 with the same lagged products.

    Trials that sum to zero cannot be exchanged with others. This is a Householder
    reflection. Overlapping epochs, which have been trimmed, stay as they are.
    """
    if not series.subtracted or len(blocks) > 1:
        return blocks
    codes = series.inst.events[:, 2]
    alike = [blocks[0][:, codes == code] for code in np.unique(codes)]
    return [np.hstack([x[:, 1:] - x[:, :1] / (x.shape[1] ** 0.5 + 1) for x in alike])]
