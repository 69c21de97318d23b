"""KalmanEMInverse and GroupInverse as the records of files."""

from typing import Any

import mne
import numpy as np

from .._data.whitening import Whitener
from .._io.encoding import Record
from .._io.migration.separable import SeparablePrior, SeparableResponse
from .._io.schema import Codec, EstimatorSchema, Schema, each
from .._io.storage import FileName, read_object, record_of, register
from ..covariance import StructuredNoiseCovariance
from ._coupled.parameters import Parameters
from ._coupled.smoother import Smoother
from ._coupled.transition import CoupledHead, Kernels
from ._group import GroupInverse
from ._inputs.head import Head, Rows
from ._inputs.timing import Timing
from ._kalman import KalmanEMInverse
from ._response.filter import ComponentFilter, Filter, Response, SpreadFilter
from ._response.foci import Foci
from ._response.frame import Frame
from ._results.fitted import Fitted, Locked
from ._rhythms.parameters import Rhythms
from ._study.pooling import SharedPrior
from ._study.study import Study
from ._study.subject import Anatomy

_SOURCES = dict(
    gain="gain",
    orientation_roots="frames",
    depth_weights="depth",
    positions="points",
    spacing="spacing",
)
_FRAME = Schema(Frame, "atoms weights bands sines")
_KERNELS = Schema(Kernels, "distances weights", length_scales="scales")
_HEAD = Schema(CoupledHead, sources=_SOURCES, kernels=("kernels", _KERNELS))
_TIMING = Schema(
    Timing, "sfreq decim lags onset", centered="center", trials_centered="center_trials"
)
_DYNAMICS = Schema(
    Parameters, "alpha initial_scale inputs", process_noise="q", sensor_noise="noise"
)
_FITTED = Schema(
    Fitted,
    "forward channels lowpass step reduction_tol sparsity",
    "objective log_likelihood explained_variance cv_score",
    ("head", _HEAD),
    compensation_grade="compensation",
    timing=("timing", _TIMING),
    whitener=("whitener", Schema(Whitener, "matrix colorer", channels="names")),
    dynamics=("parameters", _DYNAMICS),
    rhythms=("rhythms", Schema(Rhythms, "edges spectra precisions", variances="q")),
)
_FILTER = Schema(
    SpreadFilter,
    "count noise",
    ("frame", _FRAME),
    profiles="gammas",
    noise_levels="levels",
    source_variances="variances",
    diffuse_variances="diffuse",
    diffuse_filters="passing",
    diffuse_shares="wiener_gain",
)
_FOCI = Schema(Foci, "parts probabilities moments squares on_grid")
_COMPONENTS = Schema(
    ComponentFilter, "currents", ("foci", _FOCI), fields="topographies"
)
_SMOOTHER = Schema(
    Smoother,
    transition="A",
    gain="C",
    process_noise="Q",
    sensor_noise="R",
    initial_covariance="initial",
)
_SEPARABLE = Schema(SeparablePrior, "variances basis", ("smoother", _SMOOTHER))
_POSTERIOR = Schema(
    SeparableResponse, "fields basis weights information", variances="prior"
)
_RESPONSE = Schema(Response, pulls="scores", effective_counts="counts")
_LOCKED = Schema(
    Locked,
    "conditions counts regressors samples tmin events of_averages",
    codes=("codes", Codec(lambda codes: np.array(codes, int), np.ndarray.tolist)),
    regressor_scales="scales",
)


def _write_noise(cov: mne.Covariance) -> Record:
    if isinstance(cov, StructuredNoiseCovariance):
        return dict(noise_covariance=None, structured_noise=_STRUCTURED.write(cov))
    return dict(noise_covariance=cov, structured_noise=None)


def _read_noise(record: Record) -> mne.Covariance:
    return record["noise_covariance"] or _STRUCTURED.read(record["structured_noise"])


_STRUCTURED = record_of(StructuredNoiseCovariance)
_NOISE = Codec(_write_noise, _read_noise)
_INVERSE = EstimatorSchema(KalmanEMInverse, ("noise_cov", _NOISE))


def _write(inverse: KalmanEMInverse) -> Record:
    """Add the fields that depend on the kind of prior."""
    fitted, prior = inverse._fitted, inverse._fitted.prior
    record = _INVERSE.write(inverse) | _FITTED.write(fitted)
    if inverse.forward is fitted.forward:
        del record["settings"]["forward"]
    return record | dict(
        filter=_FILTER.write(prior) if isinstance(prior, Filter) else None,
        components=_COMPONENTS.write_own(prior),
        separable=_SEPARABLE.write_own(prior),
        response=fitted.locked and _write_response(fitted.locked, fitted),
    )


def _write_response(locked: Locked, fitted: Fitted) -> Record:
    currents = found = locked.response
    if not isinstance(found, np.ndarray):
        # These are for readers without this package, and are never read back.
        rows = Rows(fitted.head)
        each = (fitted.locked_rows(w, rows, "current") for w in locked.each())
        currents = np.array([part.astype(np.float32) for part in each])
    scores = _RESPONSE.write_own(found) or dict.fromkeys(_RESPONSE.fields)
    posterior = _POSTERIOR.write_own(found)
    return _LOCKED.write(locked) | scores | dict(currents=currents, posterior=posterior)


def _read(record: Record) -> KalmanEMInverse:
    """Link the prior to the head, and the response to the prior."""
    head, locked = _HEAD.read(record), record["response"]
    prior, response = None, locked and locked["currents"]
    if found := record["filter"]:
        frame = _FRAME.read(found, n_lags=len(record["timing"]["lags"]))
        shared = _FILTER.attributes(found, head=head, frame=frame)
        own = record["components"]
        prior = _COMPONENTS.read(own, **shared) if own else SpreadFilter(**shared)
        n_slopes = len(locked["regressors"])
        response = _RESPONSE.read(locked, filter=prior, n_slopes=n_slopes)
    elif found := record["separable"]:
        prior = _SEPARABLE.read(found)
        response = _POSTERIOR.read(locked["posterior"], head=head)
    locked = locked and _LOCKED.read(locked, response=response)
    inverse = _INVERSE.read(record, forward=record["forward"], noise_cov=None)
    inverse._keep(_FITTED.read(record, head=head, prior=prior, locked=locked))
    return inverse


register("KalmanEMInverse", KalmanEMInverse, Codec(_write, _read))


def read_kalman_em(fname: FileName) -> KalmanEMInverse:
    """Read a fitted :class:`KalmanEMInverse`.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`KalmanEMInverse.save`.

    Returns
    -------
    inverse : KalmanEMInverse
        The fitted estimator.
    """
    return read_object(fname, KalmanEMInverse)


_PRIOR = Schema(
    SharedPrior,
    ("frame", _FRAME),
    profiles="gammas",
    noise_levels="levels",
    source_variances="variances",
    diffuse_shares="wiener_gain",
)
_ANATOMY = Schema(
    Anatomy,
    "channels normals present",
    ("head", Schema(Head, **_SOURCES)),
    diffuse_variances="diffuse",
    diffuse_filter="least_norm",
)
_STUDY = Schema(
    Study,
    "conditions codes regressors of_averages tmin sfreq samples lags onset counts",
    places="locations",
    template="src",
    people=("anatomies", each(_ANATOMY)),
)


def _write_covariances(covs: Any) -> Record:
    shared = not isinstance(covs, list | tuple)
    noise = each(_NOISE).write([covs] if shared else covs)
    return dict(noise=noise, noise_is_shared=shared)


def _read_covariances(record: Record) -> Any:
    covs = each(_NOISE).read(record["noise"])
    return covs[0] if record["noise_is_shared"] else covs


_GROUP = EstimatorSchema(
    GroupInverse, ("noise_cov", Codec(_write_covariances, _read_covariances))
)


def _write_group(group: GroupInverse) -> Record:
    study = group._study
    record = _GROUP.write(group) | _STUDY.write(study)
    for subject, scores in zip(record["people"], study.scores, strict=True):
        subject["pulls"] = scores
    return record | dict(prior=_PRIOR.write(study.prior))


def _read_group(record: Record) -> GroupInverse:
    frame = _FRAME.read(record["prior"], n_lags=len(record["lags"]))
    prior = _PRIOR.read(record["prior"], frame=frame)
    scores = [subject["pulls"] for subject in record["people"]]
    group = _GROUP.read(record, noise_cov=None)
    group._keep(_STUDY.read(record, prior=prior, scores=scores))
    return group


register("GroupInverse", GroupInverse, Codec(_write_group, _read_group))


def read_group_inverse(fname: FileName) -> GroupInverse:
    """Read a fitted :class:`GroupInverse`.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`GroupInverse.save`.

    Returns
    -------
    group : GroupInverse
        The fitted estimator.
    """
    return read_object(fname, GroupInverse)
