"""Sensor noise, which is independent between channels, for a model in components."""

import numpy as np

from .._ar.autoregression import Process, information_criteria, yule_walker
from .._ar.sensor_noise import NoisyFit, Whittle
from .._utils.log import progress
from ._space import Space


def unit_mixing(space: Space) -> np.ndarray:
    """Map components to channels of unit variance."""
    return space.mixing / np.linalg.norm(space.mixing, axis=1, keepdims=True)


def denoised(long: Process, space: Space, count: int, order: int) -> Process:
    """Get the signals' process, from a long autoregression of the noisy channels."""
    mixing = unit_mixing(space)
    fit = Whittle(long.transformed(mixing), count).fit(order)
    return fit.process.transformed(np.linalg.inv(mixing))


def fit_noise(
    long: Process, space: Space, count: int, orders: range, criterion: str
) -> tuple[NoisyFit, dict[str, np.ndarray]]:
    """Fit the best of some orders, and give the criteria of all.

    The process is in components and the noise in the data's units. Noise that the
    Bayesian criterion does not call for is zero, as it would only add variance.
    """
    mixing, n = unit_mixing(space), len(long.cov)
    whittle = Whittle(long.transformed(mixing), count)
    fits = [
        whittle.simplest([whittle.clean(order), whittle.fit(order, len(orders) > 1)])
        for order in progress(orders, "Sensor noise")
    ]
    log_dets = np.linalg.slogdet(long.cov)[1] + np.array([fit.misfit for fit in fits])
    criteria = information_criteria(log_dets, np.array(orders), n, count)
    best = fits[criteria[criterion].argmin()]
    if len(orders) > 1 and best.noise.any():
        best = whittle.fit(len(best.process.coefs))
    process = best.process.transformed(np.linalg.inv(mixing))
    return NoisyFit(
        process, best.noise * np.sum(space.mixing**2, 1), best.misfit
    ), criteria


def noisy_predictor(
    process: Process, space: Space, noise: np.ndarray, order: int
) -> Process:
    """Get the best prediction of the noisy channels from so many samples."""
    lagged = process.autocovariances(order)
    lagged[0] += space.unmixing * noise @ space.unmixing.T
    return yule_walker(lagged)
