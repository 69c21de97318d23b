"""MVAR and SlidingMVAR as the records of files."""

from .._ar.autoregression import Process
from .._io.schema import EstimatorSchema, Schema, stacked
from .._io.storage import FileName, read_object, register
from ._mvar import MVAR
from ._sample import Signal
from ._sliding import SlidingMVAR
from ._space import Space

_SPACE = Schema(Space, "unmixing mixing type_scales shares log_volume")
_PROCESS = Schema(Process, "intercept", coefficients="coefs", residual_covariance="cov")
_COMMON = dict(
    channels="ch_names_",
    recorded_channels="_all_names",
    info="info_",
    ridge="ridge_",
    criteria="criteria_",
    had_response="_had_response",
    synchronization="synchronization_",
    normalized_synchronization="normalized_synchronization_",
    components=("_space", _SPACE),
    component_models=("_processes", stacked(_PROCESS)),
)
_MVAR = EstimatorSchema(
    MVAR,
    coefficients="coef_",
    intercept="intercept_",
    residual_covariance="residual_cov_",
    sensor_noise="sensor_noise_",
    predictor_lags="_n_lags",
    tmin="_tmin",
    n_samples="n_samples_",
    **_COMMON,
)
_SLIDING = EstimatorSchema(
    SlidingMVAR,
    times="times_",
    step="_step",
    in_trials="_in_trials",
    field=("_signal", Schema(Signal, "times data channel")),
    **_COMMON,
)
register("MVAR", MVAR, _MVAR)
register("SlidingMVAR", SlidingMVAR, _SLIDING)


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
