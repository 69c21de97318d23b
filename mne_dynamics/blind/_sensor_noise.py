"""The sites' model when each also has white noise of its own.

Correlations cannot tell such noise from a part of a site's own spectrum. What does is
parsimony: the signals are taken to be the simplest model that, with the noise,
explains the data: first an autoregression, and from that a loop of short filters.
"""

import numpy as np

from .._ar.autoregression import Process, yule_walker
from .._ar.sensor_noise import NoisyFit, Whittle
from .._utils.log import progress
from ._correlations import Correlations
from ._loop import Loop, LoopFitter, Rational
from ._paths import Paths, reduce_paths
from ._realization import Innovations

# Unless noise is asked for, it is looked for in up to so many coefficients, which takes
# a second or two, and only if it could be this share of a site's variance.
_MOST_COEFFICIENTS = 400
_LEAST_NOISE = 0.002
_EVERY_ORDER = 8  # beyond which only some are tried
_SAFE_ORDER = 2  # too low for a fit to wander far, so a search starts there too
_MOST_SITES = 4  # for which the form of each filter is searched
_OWN_POLES = 4  # with which that search starts


def as_innovations(process: Process) -> Innovations:
    """Write an autoregression with its last values as the state."""
    n, A = len(process.cov), process.companion()
    return Innovations(A, np.eye(len(A), n), A[:n], process.cov, False)


def _start(whittle: Whittle, fit: NoisyFit, horizon: int) -> Loop:
    """Write an autoregression as a loop, with its paths reduced."""
    process, model = fit.process, as_innovations(fit.process)
    ratios = reduce_paths(model, int(whittle.count), horizon, fit.noise).ratios
    own = abs(np.einsum("fii->fi", process.whitening(whittle.freqs))) ** -2
    lags = np.arange(min(len(process.coefs), _OWN_POLES) + 1)
    lagged = np.cos(2 * np.pi * np.outer(lags, whittle.freqs)) @ own / len(own)
    filters = {}
    for j, i in np.ndindex(process.cov.shape):
        if i == j:
            short = yule_walker(lagged[:, i, None, None] * process.cov[i, i])
            filters[j, i] = Rational(0, short.cov[0] ** 0.5, -short.coefs.ravel())
        else:
            exact = np.r_[0, process.coefs[:, i, j]], np.r_[1, -process.coefs[:, i, i]]
            filters[j, i] = Rational.of(ratios.get((j, i), exact))
    return Loop(filters, fit.noise)


def _candidates(
    whittle: Whittle, horizon: int, lags: int | None, asked: bool
) -> list[NoisyFit]:
    """Fit the best autoregression without noise, and roughly shorter ones with it."""
    clean = whittle.simplest(map(whittle.clean, range(1, horizon + 1)))
    last = len(clean.process.coefs)
    tried = np.r_[1:_EVERY_ORDER, np.geomspace(_EVERY_ORDER, last, 5).round()]
    orders = [lags] if lags else np.unique(tried[tried <= last]).astype(int).tolist()
    orders = [k for k in orders if asked or k * whittle.n**2 <= _MOST_COEFFICIENTS]
    fits = [clean]
    for order in progress(orders, "Sensor noise"):
        best = whittle.simplest(fits)
        # Only a fit that beats the clean one opens the search, so give a lag's grace.
        rival = whittle.cost(best.misfit, best.size + whittle.n**2 * (best is clean))
        rival = rival if order > _SAFE_ORDER and not lags else np.inf
        if whittle.goal(rival, order * whittle.n**2) > 0:
            fits.append(whittle.fit(order, roughly=True, rival=rival))
    return fits


def find_noise(
    correlations: Correlations,
    plain: Innovations,
    lags: int | None,
    reduce: bool,
    asked: bool,
) -> tuple[Paths, np.ndarray] | None:
    """Get the paths of the signals, and the noise; or None if the data call for none.

    By the BIC, the fit must beat every autoregression without noise, and unless noise
    is ``asked`` for, the ``plain`` model too.
    """
    whittle = correlations.likelihood()
    n, horizon = correlations.n, correlations.horizon
    least = 0 if asked else _LEAST_NOISE
    if whittle.room().max() < least:
        return None
    clean, *fits = _candidates(whittle, horizon, lags, asked)
    if (best := whittle.simplest([clean, *fits])).noise.max() <= least:
        return None
    paths = None
    if reduce and not lags and n <= _MOST_SITES:
        groups = fits[:_SAFE_ORDER][-1:], fits[_SAFE_ORDER:]
        starts = [_start(whittle, whittle.simplest(k), horizon) for k in groups if k]
        fitter = LoopFitter(whittle)
        loop = min(map(fitter.search, progress(starts, "Paths")), key=fitter.cost)
        # The size of an autoregression leaves out its covariance.
        size = best.size + n * (n + 1) // 2
        if (cost := fitter.cost(loop)) < whittle.cost(best.misfit, size):
            noise, paths = loop.noise, loop.paths()
            gains = np.sqrt(np.diag(paths.model.cov))
            paths.model.cov = fitter.correlations(loop) * np.outer(gains, gains)
    if paths is None:
        best = whittle.fit(len(best.process.coefs))
        cost, noise = whittle.cost(best.misfit, best.size), best.noise
    misfit = np.linalg.slogdet(plain.cov)[1] - whittle.log_det
    if noise.max() <= least or not (
        asked or cost < whittle.cost(misfit, 2 * plain.B.size)
    ):
        return None
    if paths is None:
        paths = Paths(as_innovations(best.process), {})
        if reduce:
            paths = reduce_paths(paths.model, correlations.count, horizon, noise)
    return paths, noise


def realize(
    correlations: Correlations, order: int, noisy: bool
) -> tuple[Innovations, np.ndarray]:
    """Get the model with so many states, rounded up under noise, and that noise."""
    if not noisy:
        return correlations.hankel().realize(order), np.zeros(correlations.n)
    fit = correlations.likelihood().fit(-(-order // correlations.n))
    return as_innovations(fit.process), fit.noise


def unreduced(
    correlations: Correlations, paths: Paths, noise: np.ndarray, more: int = 0
) -> Innovations:
    """Fit again with more terms than the reduced paths, or with ``more`` states."""
    if (0, 0) not in paths.ratios:
        return realize(correlations, len(paths.model.A) + more, bool(noise.any()))[0]
    fitter = LoopFitter(correlations.likelihood())
    return fitter.fit(Loop.of(paths, noise).enlarged()).innovations()
