"""Warnings of what makes or hides links, and no test can mend."""

import re

import mne
import numpy as np

from .._ar.autoregression import Process
from .._ar.late import LATEST, MOST_VALUES, find_late_link, late_advice
from .._data.picks import DATA_TYPES
from .._data.series import Series, combine, subtract_averages
from .._stats.permutation import LEVEL
from .._utils.checks import list_names
from .._utils.log import warn
from ._confounds import has_drift
from ._links import adjust, link_statistics, noise_pvalues
from ._orders import MAX_ORDER_TRIED
from ._sample import Sample
from ._space import Space

# Field spread needs innovations that are this correlated, and links that keep this
# share of their statistic in reversed time.
_SPREAD_CORRELATION, _SPREAD_SURVIVAL = 0.1, 0.5
_LARGEST_CURRENT = 1e-6  # A·m; no rate, count or envelope in volts is as small
_SOURCE_NAME = re.compile(r"(lh|rh|vol\d+) \d+|.+-[lr]h")  # of a vertex or a label


def warn_of_sources(series: Series, space: Space, all_components: bool) -> None:
    """Warn of currents that are magnitudes, or more than their sensors resolve."""
    channels = zip(series.names, series.types, series.mean, strict=True)
    sources, small = [], []
    for name, kind, mean in channels:
        if kind == "dipole" or (kind == "misc" and _SOURCE_NAME.fullmatch(name)):
            sources.append(name)
        elif kind == "misc" and 0 < mean < _LARGEST_CURRENT:
            small.append(name)
    if sources and all_components and not space.is_full:
        warn(
            f"The {len(series.names)} source signals have only rank "
            f"{len(space.unmixing)}: there are more regions than the data have "
            "dimensions, so their links cannot be told apart. Choose fewer regions."
        )
    currents = sources or small
    if currents and np.nanmin(series.inst.get_data(currents, verbose=False)) >= 0:
        warn(
            f"{list_names(currents)} are never negative, like magnitudes of currents. "
            "A rectified rhythm has twice its frequency, and so have its links. Use "
            "signed currents, from extract_label_data or pick_ori='normal'."
        )


def warn_of_late_link(
    series: Series, space: Space, process: Process, tried: int = 0
) -> None:
    """Warn if the residuals show a link at a longer lag than the model has."""
    order, left = len(process.coefs), MOST_VALUES // len(series.names)
    mixing, blocks, errors = space.unit_mixing, [], []
    for start, stop in series.spans:
        if left > 0 and stop - start > order:
            x = series.read(start, min(stop, start + order + left))
            x = combine(x[:, : -(-left // len(x))], space.unmixing)
            blocks.append(combine(x, mixing))
            errors.append(combine(process.residuals(x), mixing))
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
    errors = np.concatenate([e.reshape(-1, sample.n) for e in sample.errors()])
    std = np.sqrt(np.diag(cov))
    alike = abs(cov) / np.outer(std, std)
    # Sensor noise hides the innovations, as fewer samples would.
    seen = np.minimum(std / np.std(errors @ sample.mixing.T, axis=0), 1)
    suspect = alike > np.maximum(
        _SPREAD_CORRELATION, 5 / np.outer(seen, seen) / dof**0.5
    )
    suspect &= link_statistics(sample, backward=True)[0] > _SPREAD_SURVIVAL * forward
    suspect &= adjust(pvalues, "fdr") < LEVEL / 5
    if suspect.any():
        pair = np.unravel_index((alike * suspect).argmax(), alike.shape)
        sensors = set(info.get_channel_types(pair)) <= set(DATA_TYPES)
        warn(
            f"{suspect.sum()} link(s) look like field spread or a common input: they "
            "remain when time is reversed, and the residuals of "
            f"{list_names([info['ch_names'][k] for k in pair])} correlate at "
            f"{alike[pair]:.2f}. Use time_reversed=True"
            + (", or model sources, as with MVARICA." if sensors else ".")
        )
