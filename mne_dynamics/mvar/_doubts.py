"""Warnings of what makes or hides links, and no test can mend."""

import numpy as np

from .._ar.autoregression import Process
from .._data.series import Series, combine
from .._utils.log import warn
from . import _confounds, _links
from ._noise import unit_mixing
from ._sample import Sample
from ._space import Space

_ALPHA = 0.05  # the level at which warnings take a link as found
# Field spread needs innovations that are this correlated, and links that keep this
# share of their statistic in reversed time.
_SPREAD_CORRELATION, _SPREAD_SURVIVAL = 0.1, 0.5
# The search for a late link covers so many seconds, in at most so many values.
_LATEST, _LATE_VALUES = 1.0, 500_000


def warn_of_late_link(
    series: Series, space: Space, process: Process, reached: int, setting: str
) -> None:
    """Warn if the residuals show a link at a longer lag than the model could have."""
    order, left = len(process.coefs), _LATE_VALUES // len(series.names)
    mixing, blocks, errors = unit_mixing(space), [], []
    for start, stop in series.spans:
        if left > 0 and stop - start > order:
            x = series.read(start, min(stop, start + order + left))
            x = combine(x[:, : -(-left // len(x))], space.unmixing)
            blocks.append(combine(x, mixing))
            errors.append(combine(x[order:] - process.predict(x), mixing))
            left -= x[..., 0].size
    last = max(round(_LATEST * series.sfreq), 3 * reached)
    # Drift bends the coefficients, which leaves a trace just beyond their lags.
    drifts = _confounds.has_drift(blocks, round(series.sfreq) or 1)
    first = max(reached, 3 * order * drifts) + 1
    if found := _confounds.late_link(errors, first, last):
        source, target, lag = found
        warn(
            f"The residuals show a link from {series.names[source]!r} to "
            f"{series.names[target]!r} at a lag of {lag} samples "
            f"({lag / series.sfreq:.3f} s), beyond the {reached} that were tried. "
            f"Raise {setting} above {lag}, or resample to a lower rate."
        )


def warn_of_few_surrogates(
    pvalues: np.ndarray, n_surrogates: int, correction: str | None
) -> None:
    """Warn if no link passes, and not even one that beat all surrogates would."""
    n = len(pvalues)
    needed = round(max(n * (n - 1) if correction else 1, 1) / _ALPHA)
    if n_surrogates < needed and _links.adjust(pvalues, correction).min() >= _ALPHA:
        warn(
            f"n_surrogates={n_surrogates} is too few for a lone link to reach "
            f"p < {_ALPHA}, however strong it is. Use at least {needed}, or 0 for the "
            "F test."
        )


def warn_of_noise(
    pvalues: np.ndarray, sample: Sample, unmixing: np.ndarray, names: list[str]
) -> bool:
    """Warn of links that vanish in a simpler model with sensor noise; tell if any."""
    found = _links.adjust(pvalues, "fdr") < _ALPHA
    others = _links.noise_pvalues(sample, unmixing) if found.any() else None
    if others is None or not (lost := found & (others > _ALPHA)).any():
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
    suspect &= (_links.adjust(pvalues, "fdr") < _ALPHA / 5) & (kept > _SPREAD_SURVIVAL)
    if suspect.any():
        target, source = np.unravel_index((alike * suspect).argmax(), alike.shape)
        warn(
            f"{suspect.sum()} link(s) look like field spread or a common input: they "
            "remain when time is reversed, and the residuals of "
            f"{names[source]!r} and {names[target]!r} correlate at "
            f"{alike[target, source]:.2f}. Use time_reversed=True, or model sources, "
            "as with MVARICA."
        )
