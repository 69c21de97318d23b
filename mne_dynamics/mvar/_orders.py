"""The orders that data allow, the choice among them, and that of the ridge."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from .._ar.lags import LagSums
from .._utils.checks import check_int, check_option
from .._utils.limits import MAX_ORDER, check_size, largest_fit
from .._utils.log import logger, warn

Criteria = dict[str, np.ndarray]  # each one for the orders from 0
Count = Callable[[int], int]  # the samples that have so many before them

CRITERIA = ("aic", "bic", "hq", "fpe")
MAX_ORDER_TRIED = 30  # unless max_order is given
_MAX_REGRESSORS = 4000  # beyond which a search of orders takes minutes


def most_lags(
    wanted: int, n: int, count: Count, per_regressor: int = 8, kept: float = 0.5
) -> int:
    """Find the most lags that leave so many samples a regressor, and a share of all."""

    def too_many(lags: int) -> bool:
        left = count(lags)
        return left < kept * count(0) or left <= n * (per_regressor * lags + 1)

    return bisect_left(range(2, min(wanted, count(0)) + 1), True, key=too_many) + 1


def highest_order(order: int | str, max_order: int | None, n: int, count: Count) -> int:
    """Find the order up to which lags are needed."""
    if not isinstance(order, str):
        return check_int("order", order)
    check_option("order", order, CRITERIA)
    if max_order is not None:
        return most_lags(check_int("max_order", max_order), n, count, 2, kept=0)
    return most_lags(min(MAX_ORDER_TRIED, max(_MAX_REGRESSORS // n, 2)), n, count, 4)


def best_order(criteria: Criteria, name: str) -> int:
    """Choose by a criterion, and warn if a higher order might have won."""
    order, highest = int(criteria[name][1:].argmin()) + 1, len(criteria[name]) - 1
    logger.info("Compared the orders up to %d", highest)
    if order == highest:
        warn(
            f"The best order by {name.upper()} is the largest tried, {order}. Raise "
            "max_order, resample to a lower rate, or give the order."
        )
    return order


def check_order(
    order: int, n: int, count: int, ridge: float | str, remedy: str, name: str = "order"
) -> None:
    """Require enough samples for a residual covariance of full rank, and memory."""

    def n_bytes(lags: float) -> float:
        return 5 * 8.0 * (n * (lags + 1)) ** 2

    needed = n + 1 + (0 if ridge else n * order)
    if count < needed:
        if fits := largest_fit(min((count - n - 1) // n, MAX_ORDER), n_bytes):
            remedy = f"{name} = {fits} would fit. {remedy}"
        raise ValueError(
            f"The data are too short: order {order} with {n} components needs {needed} "
            f"samples that have a past, and there are {count}. {remedy}"
        )
    check_size(name, order, n_bytes, most=MAX_ORDER, remedy="Or lower n_components.")


def best_ridge(sums: LagSums, n: int) -> float:
    """Choose the ridge whose Gaussian prior makes the data most probable."""
    gram = sums.centered() / sums.count
    values, vectors = np.linalg.eigh(gram[n:, n:])
    values, cross = np.maximum(values, 0), vectors.T @ gram[n:, :n]
    ridges, misfits = np.geomspace(1e-8, 1e2, 41) * values.mean(), []
    for ridge in ridges:
        cov = gram[:n, :n] - cross.T / (values + ridge) @ cross
        sign, log_det = np.linalg.slogdet(cov)
        misfit = n * np.log1p(values / ridge).sum() + (sums.count - 1) * log_det
        misfits.append(misfit if sign > 0 else np.inf)
    return float(ridges[np.argmin(misfits)])
