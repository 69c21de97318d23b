"""Warnings of what makes or hides links, and no test can mend."""

import numpy as np

from .._ar.autoregression import Process
from .._ar.late import LATEST, MOST_VALUES, find_late_link, late_advice
from .._data.series import Series, combine, subtract_averages
from .._utils.log import warn
from . import _links
from ._confounds import has_drift
from ._noise import unit_mixing
from ._orders import MAX_ORDER_TRIED
from ._sample import Sample
from ._space import Space

ALPHA = 0.05  # the level at which warnings take a link as found
# Field spread needs innovations that are this correlated, and links that keep this
# share of their statistic in reversed time.
_SPREAD_CORRELATION, _SPREAD_SURVIVAL = 0.1, 0.5


def warn_of_late_link(
    series: Series, space: Space, process: Process, tried: int = 0
) -> None:
    """Warn if the residuals show a link at a longer lag than the model has."""
    order, left = len(process.coefs), MOST_VALUES // len(series.names)
    mixing, blocks, errors = unit_mixing(space), [], []
    for start, stop in series.spans:
        if left > 0 and stop - start > order:
            x = series.read(start, min(stop, start + order + left))
            x = combine(x[:, : -(-left // len(x))], space.unmixing)
            blocks.append(combine(x, mixing))
            errors.append(combine(x[order:] - process.predict(x), mixing))
            left -= x[..., 0].size
    if series.is_raw and series.n_trials > 1:
        subtract_averages(errors, np.zeros(len(errors)))
    last = max(round(LATEST * series.sfreq), 3 * max(order, MAX_ORDER_TRIED))
    # Drift bends the coefficients, which leaves a trace just beyond their lags.
    drifts = has_drift(blocks, round(series.sfreq) or 1)
    if link := find_late_link(errors, order * (1 + 2 * drifts) + 1, last, tried):
        # A criterion pays for every lag up to the link, so it seldom takes the last.
        advice = late_advice(link, series.names, series.sfreq, MAX_ORDER_TRIED // 2)
        advice += f", or give an order of at least {link.lag + 2 * link.width}."
        if series.n_trials == 1:
            advice += " If there were stimuli, it may be their response: cut Epochs."
        warn(advice)


def warn_of_response() -> None:
    """Warn that the fitted trials have an average in common."""
    warn(
        "The epochs hold an evoked response, which passes for links in the model's "
        "measures, though test_links leaves it out. Fit with subtract_evoked=True."
    )


def warn_of_few_surrogates(
    pvalues: np.ndarray, n_surrogates: int, correction: str | None
) -> None:
    """Warn if no link passes, and not even one that beat all surrogates would."""
    n = len(pvalues)
    needed = round(max(n * (n - 1) if correction else 1, 1) / ALPHA)
    if n_surrogates < needed and _links.adjust(pvalues, correction).min() >= ALPHA:
        warn(
            f"n_surrogates={n_surrogates} is too few for a lone link to reach "
            f"p < {ALPHA}, however strong it is. Use at least {needed}, or 0 for the "
            "F test."
        )


def warn_of_noise(
    pvalues: np.ndarray, sample: Sample, unmixing: np.ndarray, names: list[str]
) -> bool:
    """Warn of links that vanish in a simpler model with sensor noise; tell if any."""
    found = _links.adjust(pvalues, "fdr") < ALPHA
    others = _links.noise_pvalues(sample, unmixing) if found.any() else None
    if others is None or not (lost := found & (others > ALPHA)).any():
        return False
    target, source = np.argwhere(lost)[pvalues[lost].argmin()]
    warn(
        f"{lost.sum()} link(s), such as that from {names[source]!r} to "
        f"{names[target]!r}, vanish in a model with white noise at the sensors, which "
        "explains the data better. Fit with sensor_noise=True."
    )
    return True


def warn_of_spread(
    pvalues: np.ndarray,
    kept: np.ndarray,
    cov: np.ndarray,
    counts: np.ndarray,
    names: list[str],
) -> None:
    """Warn of links between instantly correlated signals that survive time reversal."""
    std = np.sqrt(np.diag(cov))
    alike = abs(cov) / np.outer(std, std)
    suspect = alike > np.maximum(_SPREAD_CORRELATION, 5 / np.sqrt(counts))
    suspect &= (_links.adjust(pvalues, "fdr") < ALPHA / 5) & (kept > _SPREAD_SURVIVAL)
    if suspect.any():
        target, source = np.unravel_index((alike * suspect).argmax(), alike.shape)
        warn(
            f"{suspect.sum()} link(s) look like field spread or a common input: they "
            "remain when time is reversed, and the residuals of "
            f"{names[source]!r} and {names[target]!r} correlate at "
            f"{alike[target, source]:.2f}. Use time_reversed=True, or model sources, "
            "as with MVARICA."
        )
