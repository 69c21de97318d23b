"""Version 1 of SOBI and BlindIdentification."""

import numpy as np

from ..encoding import Record
from ..schema import ICA_FIELDS
from .fields import take


def sobi(old: Record) -> Record:
    """Migrate a SOBI."""
    settings = take(old, "n_components lags max_iter tol verbose")
    return dict(settings=settings) | take(old, lags="lags_", **ICA_FIELDS)


def identification(old: Record) -> Record:
    """Migrate a BlindIdentification."""
    settings = "order picks n_components reduce subtract_evoked reject_by_annotation"
    paths, separation = old["_paths"], old["sobi_"]
    return take(
        old,
        sfreq="_sfreq",
        channels="_names",
        site_weights="_matrix",
        site_std="_std",
        singular_values="singular_values_",
        innovation_correlation="innovation_correlation_",
        zero_radius="zero_radius_",
        order_spread="order_spread_",
        remixed_components="components_",
    ) | dict(
        settings=take(old, f"{settings} verbose") | dict(sensor_noise=False),
        sensor_noise=np.zeros(len(old["_sites"])),
        sites=[dict(name=name, channels=old["_sites"][name]) for name in old["_sites"]],
        compensation_grade=None,
        model=take(
            old, A="A_", B="B_", C="C_", innovation_covariance="innovation_cov_"
        ),
        standardized_model=take(
            paths["model"], "A B C stabilized", innovation_covariance="cov"
        ),
        reduced=bool(old["_reduced"]),
        reduced_paths=[
            dict(source=source, target=target, numerator=above, denominator=below)
            for (source, target), (above, below) in paths["ratios"].items()
        ],
        correlations=take(old["_correlations"], "counts truncated", products="grams"),
        separation=separation and sobi(separation),
    )
