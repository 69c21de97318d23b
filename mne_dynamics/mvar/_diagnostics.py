"""Diagnostics of a model: warnings of what no test can mend, and the portmanteau test.

Residuals have shape (n_times, n_trials, n_signals).
"""

import re

import mne
import numpy as np
from scipy import stats

from .._ar import late
from .._ar.autoregression import Process
from .._ar.lags import lag_products
from .._data.picks import DATA_TYPES, signal_types
from .._data.series import Series, combine, subtract_averages
from .._stats.permutation import LEVEL
from .._utils.checks import list_names
from .._utils.log import warn
from ._confounds import has_drift, inflation, lag_counts
from ._links import adjust, link_statistics
from ._orders import MAX_ORDER_TRIED
from ._sample import Sample
from ._sensor_noise import noise_pvalues
from ._space import Space, make_space

# Field spread needs innovations that are this correlated, and links that keep this
# share of their statistic in reversed time.
_SPREAD_CORRELATION, _SPREAD_SURVIVAL = 0.1, 0.5
_LARGEST_CURRENT = 1e-6  # A·m; no rate, count or envelope in volts is as small
_SOURCE_NAME = re.compile(r"(lh|rh|vol\d+) \d+|.+-[lr]h")  # of a vertex or a label

# A shift of so many standard deviations moves an error rate of 5% by a point at most.
_NEGLIGIBLE = 0.1


def warn_if_low_passed(series: Series) -> None:
    """Warn if the top third of the band is empty, or the header's cutoff is low."""
    sfreq, cutoff = series.sfreq, series.inst.info["lowpass"]
    if (stop := series.edge() * sfreq) < sfreq / 3 or cutoff < sfreq / 5:
        warn(
            f"The data are low-passed far below the Nyquist frequency of {sfreq / 2:g} "
            "Hz, so the model will mostly describe the filter. Resample to about "
            f"{2.5 * min(cutoff, stop):.3g} Hz, or fit unfiltered data."
        )


def warn_of_sources(series: Series, all_components: bool) -> None:
    """Warn of currents that are magnitudes, or more than their sensors resolve."""
    names, types = np.array(series.names), np.array(series.types)
    named = np.array([bool(_SOURCE_NAME.fullmatch(name)) for name in names])
    sources = (types == "dipole") | (types == "misc") & named
    if all_components and (count := sources.sum()):
        covariance = series.covariance[np.ix_(sources, sources)]
        if (rank := len(make_space(covariance, types[sources], None).unmixing)) < count:
            warn(
                f"The {count} source signals have only rank {rank}: there are more "
                "regions than the data have dimensions, so their links cannot be told "
                "apart. Choose fewer regions."
            )
    small = (types == "misc") & (series.mean > 0) & (series.mean < _LARGEST_CURRENT)
    if currents := names[sources | small].tolist():
        least = np.nanmin(series.inst.get_data(currents, verbose=False), axis=-1)
        if (rectified := np.atleast_2d(least).min(axis=0) >= 0).any():
            warn(
                f"{list_names(currents, rectified)} are never negative, like "
                "magnitudes of currents. A rectified rhythm has twice its frequency, "
                "and so have its links. Use signed currents, from extract_label_data "
                "or pick_ori='normal'."
            )


def warn_of_late_link(
    series: Series, space: Space, process: Process, tried: int = 0
) -> None:
    """Warn if the residuals show a link at a longer lag than the model has."""
    order, most = len(process.coefs), late.MOST_VALUES // len(series.names)
    spans = [(a, min(b, a + most)) for a, b in series.spans if b - a > order]
    first = late.first_samples((series.read(*span) for span in spans), most)
    components = [combine(x, space.unmixing) for x in first if len(x) > order]
    blocks = [combine(x, space.unit_mixing) for x in components]
    errors = [combine(process.residuals(x), space.unit_mixing) for x in components]
    if series.is_raw and series.n_trials > 1:
        subtract_averages(errors, np.zeros(len(errors)))
    last = max(round(late.LATEST * series.sfreq), 3 * max(order, MAX_ORDER_TRIED))
    # Drift bends the coefficients, which leaves a trace just beyond their lags.
    drifts = has_drift(blocks, round(series.sfreq) or 1)
    if link := late.find_late_link(errors, order * (1 + 2 * drifts) + 1, last, tried):
        # A criterion pays for every lag up to the link, so it seldom takes the last.
        reach = MAX_ORDER_TRIED // 2
        advice = late.late_advice(link, series.names, series.sfreq, reach)
        advice += f", or give an order of at least {link.lag + 2 * link.width}."
        if series.n_trials == 1:
            advice += " If there were stimuli, it may be their response: cut Epochs."
        warn(advice)


def warn_of_response(had_response: bool) -> None:
    """Warn if the trials have an average in common."""
    if had_response:
        warn(
            "The epochs hold an evoked response, which passes for links in all but "
            "test_links. Fit with subtract_evoked=True."
        )


def warn_rescued(rescued: bool) -> None:
    """Warn if the normal equations needed a ridge."""
    if rescued:
        warn(
            "The data are almost perfectly predictable, so a tiny ridge was added. "
            "This comes of low-pass filtering or of pure sinusoids: resample to about "
            "2.5 times the filter's edge, or lower the order."
        )


def warn_of_few_surrogates(
    pvalues: np.ndarray, n_surrogates: int, correction: str | None
) -> None:
    """Warn if no link passes, and not even one that beat all surrogates would."""
    n = len(pvalues)
    needed = round(max(n * (n - 1) if correction else 1, 1) / LEVEL)
    if n_surrogates < needed and adjust(pvalues, correction).min() >= LEVEL:
        warn(
            f"n_surrogates={n_surrogates} is too few for a lone link to reach "
            f"p < {LEVEL}, however strong it is. Use at least {needed}, or 0 for the "
            "F test."
        )


def warn_of_noise(pvalues: np.ndarray, sample: Sample, names: list[str]) -> bool:
    """Warn of links that vanish in a simpler model with sensor noise; tell if any."""
    found = adjust(pvalues, "fdr") < LEVEL
    others = noise_pvalues(sample) if found.any() else None
    if others is None or not (lost := found & (others > LEVEL)).any():
        return False
    target, source = np.argwhere(lost)[pvalues[lost].argmin()]
    warn(
        f"{lost.sum()} link(s), such as that from {names[source]!r} to "
        f"{names[target]!r}, vanish in a model with white noise at the sensors, which "
        "explains the data better. Fit with sensor_noise=True."
    )
    return True


def warn_of_spread(
    pvalues: np.ndarray, sample: Sample, cov: np.ndarray, info: mne.Info
) -> None:
    """Warn of links between instantly correlated signals that survive time reversal.

    ``cov`` is that of the components' innovations.
    """
    cov, (forward, dof) = sample.mixing @ cov @ sample.mixing.T, link_statistics(sample)
    errors = np.concatenate([e.reshape(-1, sample.n) for e in sample.channel_errors()])
    std = np.sqrt(np.diag(cov))
    alike = abs(cov) / np.outer(std, std)
    # Sensor noise hides the innovations, as fewer samples would.
    seen = np.minimum(std / errors.std(axis=0), 1)
    chance = 5 / np.outer(seen, seen) / dof**0.5
    suspect = alike > np.maximum(_SPREAD_CORRELATION, chance)
    suspect &= link_statistics(sample, backward=True)[0] > _SPREAD_SURVIVAL * forward
    suspect &= adjust(pvalues, "fdr") < LEVEL / 5
    if suspect.any():
        pair = np.unravel_index((alike * suspect).argmax(), alike.shape)
        sensors = {signal_types(info)[k] for k in pair} <= set(DATA_TYPES)
        warn(
            f"{suspect.sum()} link(s) look like field spread or a common input: they "
            "remain when time is reversed, and the residuals of "
            f"{list_names([info['ch_names'][k] for k in pair])} correlate at "
            f"{alike[pair]:.2f}. Use time_reversed=True"
            + (", or model sources, as with MVARICA." if sensors else ".")
        )


def _portmanteau(residuals: list[np.ndarray], n_lags: int) -> float:
    """Sum the squared correlations with Ljung and Box's weights.

    The sum is divided by what shared changes of variance would add to it.
    """
    counts = lag_counts(residuals, n_lags)
    mean = sum(e.sum(axis=(0, 1)) for e in residuals) / counts[0]
    products = np.sum([lag_products(e - mean, range(n_lags + 1)) for e in residuals], 0)
    white = np.linalg.inv(np.linalg.cholesky(products[0] / counts[0]))
    squares = (white @ products[1:] @ white.T) ** 2 / counts[1:, None, None]
    factors = inflation([(e - mean) @ white.T for e in residuals], n_lags)
    return float(np.sum(squares / factors))


def _absorbed_shares(
    process: Process, past: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Find how much of the tested correlations a fit has removed, along each axis.

    These are the squared canonical correlations of the regressors, whose covariance
    is ``past``, with the lagged residuals. In long data all are 1. In short trials
    the regressors also hold innovations from before the first residual.
    """
    impulse = np.eye(len(past), len(process.cov)) @ np.linalg.cholesky(process.cov)
    responses = process.free_run(impulse, len(counts) - 2)
    lagged = np.hstack(list(responses * np.sqrt(counts[1:, None, None] / counts[0])))
    values, vectors = np.linalg.eigh(past)
    white = (vectors / np.sqrt(np.maximum(values, 1e-10))).T @ lagged
    return np.clip(np.linalg.eigvalsh(white @ white.T), 0, 1)


def whiteness(
    sample: Sample, process: Process, order: int, n_lags: int
) -> tuple[float, float]:
    """Get the statistic, and its p-value by the scaled χ² of its mean and variance.

    A residual k samples back holds the errors of k n coefficients that reach beyond
    the regressors. So lag k, up to the order, adds n² k n / (count - regressors).
    """
    n, sums, residuals = sample.n, sample.sums()[0], sample.errors(process)
    statistic, count = _portmanteau(residuals, n_lags) * sample.share, sums.count
    absorbed = np.ones(n * order)
    if sample.order == order:  # or else there is sensor noise
        past = sums.centered()[n:, n:] / count + sample.ridge * np.eye(n * order)
        absorbed = _absorbed_shares(process, past, lag_counts(residuals, n_lags))
    dof, left, size = n * (n * n_lags - len(absorbed)), 1 - absorbed, len(absorbed)
    overfit = n * size * (size + n) / 2 / max(count - size, count / 2)
    mean = dof + n * left.sum() + overfit
    scale = (dof + n * left @ left + overfit) / mean
    if mean - dof < _NEGLIGIBLE * np.sqrt(2 * dof):
        mean, scale = dof, 1
    return statistic, float(stats.chi2.sf(statistic / scale, mean / scale))
