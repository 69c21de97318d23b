"""Fitting and testing a model whose channels each have white noise of their own."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._ar.autoregression import Regression, information_criteria
from .._ar.lags import LagSums
from .._ar.sensor_noise import NoisyFit, Whittle
from .._data.series import Series
from .._utils.log import progress
from ._confounds import inflation
from ._links import link_statistics
from ._orders import MAX_ORDER_TRIED, Criteria, most_lags
from ._sample import Sample, series_sums
from ._space import Space

# Unasked, sensor noise is looked for only in models that take about a second.
_NOISY_ORDER, _NOISY_COEFFICIENTS, _NOISY_LAGS = 5, 300, 16


def likelihood(
    sums: LagSums, mixing: np.ndarray, ridge: float, count: float
) -> Whittle:
    """Set up Whittle's likelihood of the channels, from the sums of many lags."""
    long = Regression(sums, len(mixing), ridge).process()
    return Whittle(long.transformed(mixing), count)


def fit_noise(
    series: Series, space: Space, ridge: float, order: int | str, plain: Criteria
) -> tuple[NoisyFit, int, Criteria]:
    """Give the best fit, the lags that sum up the data, and the criteria.

    ``plain`` are the criteria without noise. The process is in components and the noise
    in the data's units. Noise that BIC does not call for is zero, as it would only add
    variance.
    """
    n, highest, mixing = len(space.unmixing), len(plain["bic"]) - 1, space.unit_mixing
    if not space.is_full:
        raise ValueError(
            f"sensor_noise needs independent noise in each channel, but the "
            f"{len(series.names)} channels have rank {n}. Pick fewer channels, and "
            "leave n_components at None."
        )
    most = most_lags(2 * max(MAX_ORDER_TRIED, highest), n, series.count)
    memory = Regression(series_sums(series, space, most), n, ridge).criteria()["aic"]
    orders, criterion = range(highest, highest + 1), "bic"
    if isinstance(order, str):
        # Noise only lengthens the autoregression that the channels seem to follow.
        last = min(int(plain[order].argmin()) + 1, highest)
        orders, criterion = range(1, last + 1), order
    if most < orders[-1] + 1:
        raise ValueError(
            f"The data are too short to tell sensor noise from signals of order "
            f"{orders[-1]}. Use more data, fewer channels or a lower order."
        )
    n_lags = min(max(2 * int(memory.argmin()), orders[-1] + 4), most)
    sums = series_sums(series, space, n_lags)
    whittle = likelihood(sums, mixing, ridge, sums.count)
    fits = [
        whittle.simplest([whittle.clean(k), whittle.fit(k, len(orders) > 1)])
        for k in progress(orders, "Sensor noise")
    ]
    log_det = whittle.log_det - 2 * np.linalg.slogdet(mixing)[1]
    log_dets = log_det + np.array([fit.misfit for fit in fits])
    criteria = information_criteria(log_dets, np.array(orders), n, sums.count)
    best = fits[criteria[criterion].argmin()]
    if len(orders) > 1 and best.noise.any():
        best = whittle.fit(len(best.process.coefs))
    best.process = best.process.transformed(np.linalg.inv(mixing))
    best.noise = best.noise * np.sum(space.mixing**2, axis=1)
    if isinstance(order, str):
        return best, n_lags, {k: np.r_[plain[k][0], criteria[k]] for k in plain}
    return best, n_lags, plain


def _sample_likelihood(sample: Sample) -> Whittle:
    sums, count = sample.sums()
    return likelihood(sums, sample.mixing, sample.ridge, count - len(sums.total))


def wald_pvalues(sample: Sample, order: int) -> np.ndarray:
    """Test the links of signals of a lower order, under sensor noise."""
    dof, whittle = link_statistics(sample)[1], _sample_likelihood(sample)
    factors = inflation(sample.channel_errors(), sample.order)
    values = whittle.wald_statistics(whittle.fit(order)) / order
    return stats.f.sf(values / factors, order, dof)


def noise_pvalues(sample: Sample) -> np.ndarray | None:
    """Test the links under sensor noise, if BIC prefers that to the sample's order."""
    most = min(sample.order - 1, _NOISY_ORDER, _NOISY_COEFFICIENTS // sample.n**2)
    if most < 1:
        return None
    # The noise shows in the lags that a criterion cuts off.
    lags = max(most_lags(_NOISY_LAGS, sample.n, sample.count), sample.order)
    blocks = [x for x in sample.blocks if len(x) > lags + 1]
    whittle = _sample_likelihood(replace(sample, blocks=blocks, order=lags))
    clean = whittle.simplest(map(whittle.clean, range(1, lags + 1)))
    noisy = [whittle.fit(order, roughly=True) for order in range(1, most + 1)]
    if (best := whittle.simplest([clean, *noisy])) is clean or not best.noise.any():
        return None
    order = len(best.process.coefs)
    return stats.chi2.sf(whittle.wald_statistics(whittle.fit(order)), order)
