"""Older versions of MVAR, SlidingMVAR and MVARICA."""

import numpy as np

from ..encoding import Record
from .fields import take


def _common(old: Record, own_settings: str) -> Record:
    settings = "order picks n_components ridge subtract_evoked reject_by_annotation"
    processes = old["_processes"]
    return dict(
        settings=take(old, f"{settings} verbose {own_settings}"),
        channels=old["ch_names_"],
        recorded_channels=old["_all_names"],
        info=old["info_"],
        ridge=old["ridge_"],
        synchronization=old["synchronization_"],
        normalized_synchronization=old["normalized_synchronization_"],
        components=take(old["_space"], "unmixing mixing type_scales shares log_volume"),
        component_models=dict(
            coefficients=np.array([each["coefs"] for each in processes]),
            intercept=np.array([each["intercept"] for each in processes]),
            residual_covariance=np.array([each["cov"] for each in processes]),
        ),
    )


def static(old: Record) -> Record:
    """Migrate an MVAR."""
    added = dict(
        sensor_noise=np.zeros(len(old["ch_names_"])),
        predictor_lags=len(old["coef_"]),
        tmin=0.0,
    )
    return (
        _common(old, "max_order")
        | added
        | take(
            old,
            coefficients="coef_",
            intercept="intercept_",
            residual_covariance="residual_cov_",
            criteria="criteria_",
            n_samples="n_samples_",
        )
    )


def sliding(old: Record) -> Record:
    """Migrate a SlidingMVAR."""
    times, data, channel = old["_field"]
    return _common(old, "window step") | dict(
        criteria=None,
        times=old["times_"],
        step=old["_step"],
        field=dict(times=times, data=data, channel=channel),
    )


def mvarica_to_version_3(record: Record) -> Record:
    """Let the model of the sources pick them by name, so that none can be bad."""
    mvar = record["mvar"]
    settings = mvar["settings"] | dict(picks=list(mvar["channels"]))
    return record | dict(mvar=to_version_3(mvar) | dict(settings=settings))


def to_version_3(record: Record) -> Record:
    """Add that no evoked response was found, as none was looked for."""
    return record | dict(had_response=False)


def sliding_to_version_4(record: Record) -> Record:
    """Add whether trials were pooled, which only a time axis off zero still shows."""
    return record | dict(in_trials=bool(record["field"]["times"][0]))
