"""The orders that data allow, the choice among them, and that of the ridge."""

from collections.abc import Callable

import numpy as np

from .._ar.lags import LagSums
from .._utils.checks import check_int, check_option
from .._utils.limits import MAX_ORDER, check_size, largest_fit
from .._utils.log import logger, warn

CRITERIA = ("aic", "bic", "hq", "fpe")
MAX_ORDER_TRIED = 30  # unless max_order is given
_MAX_REGRESSORS = 4000  # beyond which a search of orders takes minutes


def highest_order(
    order: int | str, max_order: int | None, n: int, count: Callable[[int], int]
) -> int:
    """Find the order up to which lags are needed, given the samples at each order."""
    if not isinstance(order, str):
        return check_int("order", order)
    check_option("order", order, CRITERIA)
    if max_order is None:
        wanted, per_regressor = min(MAX_ORDER_TRIED, max(_MAX_REGRESSORS // n, 2)), 4
    else:
        wanted, per_regressor = check_int("max_order", max_order), 2
    highest = 1
    while highest < wanted:
        halved = max_order is None and count(highest + 1) < count(0) / 2
        if halved or count(highest + 1) <= n * (per_regressor * (highest + 1) + 1):
            logger.info("The data are too short for an order above %d", highest)
            break
        highest += 1
    return highest


def long_order(wanted: int, n: int, count: Callable[[int], int]) -> int:
    """Find the most lags that keep half the samples, and eight for each regressor."""
    enough = (
        k for k in range(wanted, 0, -1) if count(k) >= max(8 * n * k, count(0) / 2)
    )
    return next(enough, 1)


def best_order(criteria: dict[str, np.ndarray], name: str) -> int:
    """Choose by a criterion, and warn if a higher order might have won."""
    order = int(criteria[name][1:].argmin()) + 1
    if order == len(criteria[name]) - 1:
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
        sign, log_det = np.linalg.slogdet(
            gram[:n, :n] - cross.T / (values + ridge) @ cross
        )
        misfit = n * np.log1p(values / ridge).sum() + (sums.count - 1) * log_det
        misfits.append(misfit if sign > 0 else np.inf)
    return float(ridges[np.argmin(misfits)])
