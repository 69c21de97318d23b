"""Conditions, tags and contrasts, as weights of the conditions."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_number

Condition = str | int | Sequence[str | int] | Mapping[Any, float] | None


def recorded(names: list[str]) -> list[str]:
    """Leave out sums and differences of the others, as combine_evoked names them."""
    terms = (re.split(r" [-+] ", re.sub(r"[\d.]+ × |^-|[()]", "", n)) for n in names)
    pairs = zip(names, terms, strict=True)
    return [name for name, t in pairs if len(t) == 1 or not set(t) <= set(names)]


def _members(
    key: Any, names: list[str], codes: list[int], regressors: list[str], exact: bool
) -> np.ndarray:
    """Tell which conditions a name, a tag, a code or a list of them selects."""
    key = key.tolist() if isinstance(key, np.ndarray) else key
    if isinstance(key, list | tuple) and len(key):
        each = [_members(one, names, codes, regressors, exact) for one in key]
        return np.any(each, axis=0)
    found = np.zeros(len(names), bool)
    if isinstance(key, str) and key in regressors:
        raise ValueError(
            f"The regressor {key!r} cannot be pooled in a list. Give its name alone, "
            "or a dict of weights."
        )
    if isinstance(key, str):
        pool = [] if exact and key in names else recorded(names)
        tagged = mne.event.match_event_names(pool, [key], on_missing="ignore")
        found = np.isin(names, [key, *tagged])
    elif isinstance(key, Integral):
        found = np.equal(codes, int(key))
    elif key is None and len(names) == 1:
        found[0] = True
    if not found.any():
        known = dict(zip(names, codes, strict=True))
        others = f"one of the regressors {regressors}, " if regressors else ""
        raise ValueError(
            f"condition must be a name or a code in {known}, a tag of those names, "
            f"{others}or a dict of weights, got {key!r}."
        )
    return found


def condition_weights(
    condition: Condition,
    names: list[str],
    codes: list[int],
    counts: np.ndarray,
    scales: Mapping[str, float] | None = None,
    exact: bool = False,
) -> np.ndarray:
    """Weigh the conditions' averages. Those that one key selects pool by trials.

    The weights of any regressors follow, whose standard deviations are ``scales``.
    A name that is also a tag pools as in MNE's Epochs, or else is ``exact``: one
    average of a list may already be the pool of others.
    """
    terms = condition.items() if isinstance(condition, Mapping) else [(condition, 1.0)]
    regressors = list(scales or {})
    weights = np.zeros(len(names) + len(regressors))
    for key, weight in terms:
        weight = check_number(f"The weight of {key!r}", weight)
        if key is None and len(weights) == len(regressors) == 1:
            key = regressors[0]
        if isinstance(key, str) and key in regressors:
            weights[len(names) + regressors.index(key)] += weight
            continue
        pooled = _members(key, names, codes, regressors, exact)
        pooled = pooled * np.maximum(counts[: len(names)], 1e-12)
        weights[: len(names)] += weight * pooled / pooled.sum()
    if not np.any(abs(weights) > 1e-12):
        raise ValueError(
            f"The contrast {condition!r} is zero whatever the data. Give different "
            "conditions weights that are not zero."
        )
    return weights / np.append(np.ones(len(names)), list((scales or {}).values()))
