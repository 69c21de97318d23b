"""Sensor noise, which is independent between channels, for a model in components."""

import numpy as np

from .._ar.autoregression import Process, Regression, information_criteria, yule_walker
from .._ar.lags import LagSums
from .._ar.sensor_noise import NoisyFit, Whittle
from .._utils.log import progress
from ._space import Space


def fit_noise(
    sums: LagSums, space: Space, ridge: float, orders: range, criterion: str
) -> tuple[NoisyFit, dict[str, np.ndarray]]:
    """Fit the best of some orders to the sums of many lags; give the criteria of all.

    The process is in components and the noise in the data's units. Noise that BIC does
    not call for is zero, as it would only add variance.
    """
    mixing, n = space.unit_mixing, len(space.unmixing)
    long = Regression(sums, n, ridge).process()
    whittle = Whittle(long.transformed(mixing), sums.count)
    fits = [
        whittle.simplest([whittle.clean(order), whittle.fit(order, len(orders) > 1)])
        for order in progress(orders, "Sensor noise")
    ]
    log_dets = np.linalg.slogdet(long.cov)[1] + np.array([fit.misfit for fit in fits])
    criteria = information_criteria(log_dets, np.array(orders), n, sums.count)
    best = fits[criteria[criterion].argmin()]
    if len(orders) > 1 and best.noise.any():
        best = whittle.fit(len(best.process.coefs))
    best.process = best.process.transformed(np.linalg.inv(mixing))
    best.noise = best.noise * np.sum(space.mixing**2, axis=1)
    return best, criteria


def noisy_predictor(
    process: Process, space: Space, noise: np.ndarray, order: int
) -> Process:
    """Get the best prediction of the noisy channels from so many samples."""
    lagged = process.autocovariances(order)
    lagged[0] += space.unmixing * noise @ space.unmixing.T
    return yule_walker(lagged)
