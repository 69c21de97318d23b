"""MVAR and SlidingMVAR as the records of files."""

import numpy as np

from .._ar.autoregression import Process
from .._io.encoding import Record
from .._io.storage import FileName, read_object, register, settings_of
from ._mvar import MVAR
from ._sliding import SlidingMVAR
from ._space import Space


def _common_record(model: MVAR | SlidingMVAR) -> Record:
    space, processes = model._space, model._processes
    return dict(
        channels=model.ch_names_,
        recorded_channels=model._all_names,
        info=model.info_,
        ridge=model.ridge_,
        criteria=model.criteria_,
        had_response=model._had_response,
        synchronization=model.synchronization_,
        normalized_synchronization=model.normalized_synchronization_,
        components=dict(
            unmixing=space.unmixing,
            mixing=space.mixing,
            type_scales=space.type_scales,
            shares=space.shares,
            log_volume=space.log_volume,
        ),
        component_models=dict(
            coefficients=np.array([each.coefs for each in processes]),
            intercept=np.array([each.intercept for each in processes]),
            residual_covariance=np.array([each.cov for each in processes]),
        ),
    )


def _restore_common(model: MVAR | SlidingMVAR, record: Record) -> None:
    space, models = record["components"], record["component_models"]
    model.ch_names_, model._all_names = record["channels"], record["recorded_channels"]
    model.info_, model.ridge_ = record["info"], record["ridge"]
    model.synchronization_ = record["synchronization"]
    model.normalized_synchronization_ = record["normalized_synchronization"]
    model._had_response = record["had_response"]
    model.n_components_ = len(space["unmixing"])
    model._space = Space(
        unmixing=space["unmixing"],
        mixing=space["mixing"],
        type_scales=space["type_scales"],
        shares=space["shares"],
        log_volume=space["log_volume"],
    )
    parts = models["coefficients"], models["residual_covariance"], models["intercept"]
    model._processes = [Process(*each) for each in zip(*parts, strict=True)]
    model.order_, model.criteria_ = len(parts[0][0]), record["criteria"]


def mvar_to_record(model: MVAR) -> Record:
    """Describe an MVAR."""
    return _common_record(model) | dict(
        settings=settings_of(model, MVAR),
        coefficients=model.coef_,
        intercept=model.intercept_,
        residual_covariance=model.residual_cov_,
        sensor_noise=model.sensor_noise_,
        predictor_lags=model._n_lags,
        tmin=model._tmin,
        n_samples=model.n_samples_,
    )


def mvar_from_record(record: Record) -> MVAR:
    """Rebuild an MVAR."""
    model = MVAR(**record["settings"])
    _restore_common(model, record)
    model.coef_, model.intercept_ = record["coefficients"], record["intercept"]
    model.residual_cov_ = record["residual_covariance"]
    model.sensor_noise_, model._n_lags = (
        record["sensor_noise"],
        record["predictor_lags"],
    )
    model.n_samples_, model._tmin = record["n_samples"], record["tmin"]
    return model


def sliding_to_record(model: SlidingMVAR) -> Record:
    """Describe a SlidingMVAR."""
    times, data, channel = model._field
    return _common_record(model) | dict(
        settings=settings_of(model, SlidingMVAR),
        times=model.times_,
        step=model._step,
        field=dict(times=times, data=data, channel=channel),
    )


def sliding_from_record(record: Record) -> SlidingMVAR:
    """Rebuild a SlidingMVAR."""
    model, field = SlidingMVAR(**record["settings"]), record["field"]
    _restore_common(model, record)
    model.times_, model._step = record["times"], record["step"]
    model._field = field["times"], field["data"], field["channel"]
    model._n_lags, model._tmin = model.order_, float(field["times"][0])
    return model


register("MVAR", MVAR, mvar_to_record, mvar_from_record)
register("SlidingMVAR", SlidingMVAR, sliding_to_record, sliding_from_record)


def read_mvar(fname: FileName) -> MVAR:
    """Read a fitted :class:`MVAR`.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`MVAR.save`.

    Returns
    -------
    model : MVAR
        The fitted model.
    """
    return read_object(fname, MVAR)


def read_sliding_mvar(fname: FileName) -> SlidingMVAR:
    """Read a fitted :class:`SlidingMVAR`.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`SlidingMVAR.save`.

    Returns
    -------
    model : SlidingMVAR
        The fitted models.
    """
    return read_object(fname, SlidingMVAR)
