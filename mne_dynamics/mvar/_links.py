"""Tests of conditional Granger causality, as [target, source].

A sample holds white components, and ``unmixing`` makes them from the channels.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._ar.autoregression import Regression
from .._ar.lags import LagSums
from .._ar.sensor_noise import Whittle
from .._data.series import combine
from .._utils.log import progress
from ._granger import reversal_contrast
from ._lines import without_lines
from ._orders import long_order
from ._sample import Sample

_CHUNK = 1000  # samples whose regressors are written out at a time
_N_GROUPS = 25  # of the jackknife
_LEAST_TRIALS = 10  # that have enough orders to be shuffled
# Unasked, sensor noise is looked for only in models that take about a second.
_NOISY_ORDER, _NOISY_COEFFICIENTS, _NOISY_LAGS = 5, 300, 16


def link_statistics(
    sample: Sample, unmixing: np.ndarray, backward: bool = False
) -> tuple[np.ndarray, float]:
    """Get each link's F statistic, and the residual degrees of freedom."""
    sums, count = sample.sums()
    if backward:
        sums = sums.select(sample.n, range(sample.order, -1, -1))
    values, nominal = Regression(sums, sample.n, sample.ridge).f_statistics(unmixing)
    if (dof := count - (sums.count - nominal)) < 1:
        raise ValueError(
            f"The data are too short for a test at order {sample.order}: only "
            f"{count:.0f} samples are independent. Use more data, or fewer channels."
        )
    return values * dof / nominal, dof


def robust_statistics(sample: Sample, unmixing: np.ndarray, dof: float) -> np.ndarray:
    """Get the same for errors whose variance changes, by White's sandwich.

    A link's coefficients are b = Σ z[t] y[t], with z its rows of Γ⁻¹ times the
    regressors. Their covariance is Σ e[t]² z[t] z[t]', with e the target's errors
    without the link, and the statistic is b' cov⁻¹ b / order.
    """
    n, order, mixing = sample.n, sample.order, np.linalg.inv(unmixing)
    sums = sample.sums()[0]
    regression, mean = Regression(sums, n, sample.ridge), sums.total / sums.count
    flat = np.hstack(list(regression.process().coefs))
    # Axes are [source, its lag, regressor].
    rows = np.einsum(
        "aj,mar->jmr", unmixing, regression.precision().reshape(order, n, -1)
    )
    rows /= sums.count
    links = np.einsum(
        "ia,amb,bj->jmi", mixing, flat.reshape(n, order, n), unmixing, optimize=True
    )
    spread = np.einsum("jmka,aj->jmk", rows.reshape(n, order, order, n), unmixing)
    explained, covs = np.linalg.solve(spread, links), np.zeros((n, n, order**2))
    pieces = sample if len(sample.lines) else sample.cut(_CHUNK // 4)
    chunks = [
        x[:, start : start + size]
        for x in pieces.blocks
        for size in [max(_CHUNK // len(x), 1)]
        for start in range(0, x.shape[1], size)
    ]
    for x in progress(chunks, "Robust variances"):
        lagged = np.concatenate(
            [x[order - k : len(x) - k] for k in range(order + 1)], 2
        )
        lagged = without_lines(lagged, sample.lines).reshape(-1, len(mean)) - mean
        errors = (lagged[:, :n] - lagged[:, n:] @ flat.T) @ mixing.T
        weights = (rows.reshape(n * order, -1) @ lagged[:, n:].T).reshape(n, order, -1)
        for source, z in enumerate(weights):
            squares = (errors.T + explained[source].T @ z) ** 2
            covs[source] += squares @ (z[:, None] * z).reshape(order**2, -1).T
    links = links.swapaxes(1, 2)[..., None]
    wald = np.sum(
        links * np.linalg.solve(covs.reshape(n, n, order, order), links), (2, 3)
    )
    return wald.T * (dof + order) / sums.count / order


def _likelihood(sample: Sample, unmixing: np.ndarray) -> Whittle:
    sums, count = sample.sums()
    long = Regression(sums, sample.n, sample.ridge).process()
    return Whittle(long.transformed(np.linalg.inv(unmixing)), count - len(sums.total))


def noisy_statistics(sample: Sample, unmixing: np.ndarray, order: int) -> np.ndarray:
    """Get the same for signals of a lower order, under sensor noise, by Wald's test."""
    whittle = _likelihood(sample, unmixing)
    return whittle.wald_statistics(whittle.fit(order)) / order


def noise_pvalues(sample: Sample, unmixing: np.ndarray) -> np.ndarray | None:
    """Test the links under sensor noise, if that explains the data more simply.

    The signals are then of a lower order than the channels seem to be.
    """
    most = min(sample.order - 1, _NOISY_ORDER, _NOISY_COEFFICIENTS // sample.n**2)
    if most < 1:
        return None

    def count(lags: int) -> int:
        return sum(max(len(x) - lags, 0) * x.shape[1] for x in sample.blocks)

    # The noise shows in the lags that a criterion cuts off.
    lags = max(long_order(_NOISY_LAGS, sample.n, count), sample.order)
    blocks = [x for x in sample.blocks if len(x) > lags + 1]
    sample = replace(sample, blocks=blocks, order=lags)
    whittle = _likelihood(sample, unmixing)
    clean = whittle.simplest(map(whittle.clean, range(1, sample.order + 1)))
    noisy = [whittle.fit(order, roughly=True) for order in range(1, most + 1)]
    if (best := whittle.simplest([clean, *noisy])) is clean or not best.noise.any():
        return None
    order = len(best.process.coefs)
    return stats.chi2.sf(whittle.wald_statistics(whittle.fit(order)), order)


def count_larger(
    sample: Sample,
    unmixing: np.ndarray,
    observed: np.ndarray,
    generators: list[np.random.Generator],
) -> np.ndarray:
    """Count the surrogates whose statistic reaches the observed one.

    Each channel keeps its own dynamics. Its trials are shuffled, or, where there
    are too few, it is rotated in time.
    """
    counts, identity = np.zeros(observed.shape, int), np.eye(sample.n)
    channels = [combine(x, np.linalg.inv(unmixing)) for x in sample.blocks]
    # Of what was subtracted from the trials, only their mean outlasts a shuffle.
    most = max(x.shape[1] for x in channels)
    share = max(sample.share, 1 - 1 / most) if most >= _LEAST_TRIALS else 1
    sample = replace(sample, share=share)
    for rng in generators:
        blocks = []
        for x in channels:
            n_times, n_trials, n = x.shape
            if n_trials >= _LEAST_TRIALS:
                trials = rng.permuted(np.tile(np.arange(n_trials), (n, 1)), axis=1)
                blocks.append(x[:, trials.T, np.arange(n)])
            else:
                shifts = rng.integers(n_times, size=(n_trials, n))
                times = np.arange(n_times)[:, None, None] + shifts
                blocks.append(np.take_along_axis(x, times % n_times, axis=0))
        # Independent channels of unit variance are white components as they are.
        counts += (
            link_statistics(replace(sample, blocks=blocks), identity)[0] >= observed
        )
    return counts


def reversal_pvalues(sample: Sample, unmixing: np.ndarray) -> np.ndarray:
    """Test whether each net flow exceeds that in reversed time, by a jackknife."""
    n, order = sample.n, sample.order

    def contrast(sums: LagSums) -> np.ndarray:
        flows = []
        for each in (sums, sums.select(n, range(order, -1, -1))):
            values, dof = Regression(each, n, sample.ridge).f_statistics(unmixing)
            flows.append(np.log1p(values * order / dof))
        return reversal_contrast(*flows)

    count = sum((len(x) - order) * x.shape[1] for x in sample.blocks)
    if not len(sample.lines):
        sample = sample.cut(max(count // (4 * _N_GROUPS), 1))
    trials = [x[:, [k]] for x in sample.blocks for k in range(x.shape[1])]
    if (size := min(len(trials), _N_GROUPS)) < 5 or count < 2 * n * (order + 1):
        raise ValueError("The data are too short for time_reversed: use more.")
    whole = sample.sums()[0]
    groups = (replace(sample, blocks=trials[k::size]).sums()[0] for k in range(size))
    left_out = [contrast(whole.plus(group, -1)) for group in groups]
    error = np.std(left_out, axis=0) * np.sqrt((size - 1) / sample.share)
    return stats.t.sf(contrast(whole) / (error + np.eye(n)), size - 1)


def adjust(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Control the false discovery rate over the links; the diagonal becomes 1."""
    links, result = ~np.eye(len(pvalues), dtype=bool), np.ones_like(pvalues)
    result[links] = (
        stats.false_discovery_control(pvalues[links]) if correction else pvalues[links]
    )
    return result
