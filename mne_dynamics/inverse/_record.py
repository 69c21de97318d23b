"""KalmanEMInverse as the record of a file."""

import numpy as np

from .._data.whitening import Whitener
from .._io.encoding import Record
from .._io.migration.separable import SeparablePrior, SeparableResponse
from .._io.storage import (
    FileName,
    format_for,
    format_of,
    read_object,
    register,
    settings_of,
)
from ..covariance import StructuredNoiseCovariance
from ._coupled.parameters import Parameters
from ._coupled.smoother import Smoother
from ._coupled.transition import CoupledHead, Kernels
from ._data.head import Rows
from ._data.window import Timing
from ._fitting import Outcome
from ._kalman import KalmanEMInverse
from ._response.filter import Filter, Response
from ._response.frame import Frame
from ._results.fitted import Fitted, Locked
from ._rhythms.parameters import Rhythms

# Each table has the name of a field in the file, and then in the code.
_TIMING = dict(sfreq="sfreq", decim="decim", lags="lags", centered="center")
_WHITENER = dict(channels="names", matrix="matrix", colorer="colorer")
_SOURCES = dict(
    gain="gain",
    orientation_roots="frames",
    depth_weights="depth",
    positions="points",
    spacing="spacing",
)
_KERNELS = dict(distances="distances", length_scales="scales", weights="weights")
_DYNAMICS = dict(
    alpha="alpha",
    process_noise="q",
    sensor_noise="noise",
    initial_scale="initial_scale",
    inputs="inputs",
)
_RHYTHMS = dict(
    edges="edges", spectra="spectra", variances="q", precisions="precisions"
)
_FRAME = dict(atoms="atoms", weights="weights", bands="bands")
_FILTER = dict(
    count="count",
    noise="noise",
    noise_levels="levels",
    source_variances="variances",
    profiles="profiles",
    diffuse_variances="diffuse",
    diffuse_filters="passing",
    diffuse_shares="keep",
)
_REDUCED = dict(
    transition="A",
    gain="C",
    process_noise="Q",
    sensor_noise="R",
    initial_covariance="initial",
)
_POSTERIOR = dict(
    variances="prior",
    fields="fields",
    basis="basis",
    weights="weights",
    information="information",
)
_LOCKED = {
    name: name for name in "conditions counts samples tmin events fingerprints".split()
}
_OUTCOME = {
    name: name
    for name in (
        "forward channels objective log_likelihood explained_variance sparsity cv_score"
    ).split()
}
_FITTED = dict(
    compensation_grade="compensation",
    lowpass="lowpass",
    step="step",
    reduction_tol="reduction_tol",
)


def _write(value: object, table: dict[str, str]) -> Record:
    return {field: getattr(value, name) for field, name in table.items()}


def _read(record: Record, table: dict[str, str]) -> Record:
    return {name: record[field] for field, name in table.items()}


def to_record(inverse: KalmanEMInverse) -> Record:
    """Describe an inverse."""
    outcome, settings = inverse._outcome, settings_of(inverse, KalmanEMInverse)
    fitted, cov = outcome.fitted, settings.pop("noise_cov")
    structured = isinstance(cov, StructuredNoiseCovariance)
    if inverse.forward is outcome.forward:
        del settings["forward"]
    return dict(
        settings=settings,
        noise_covariance=None if structured else cov,
        structured_noise=format_of(cov).to_record(cov) if structured else None,
        timing=_write(fitted.timing, _TIMING),
        whitener=_write(fitted.whitener, _WHITENER),
        sources=_write(fitted.head, _SOURCES),
        kernels=_write(fitted.head.kernels, _KERNELS),
        dynamics=_write(fitted.parameters, _DYNAMICS),
        rhythms=fitted.rhythms and _write(fitted.rhythms, _RHYTHMS),
        response=fitted.locked and _response_to_record(fitted.locked, fitted),
        **_prior_to_record(fitted.prior),
        **_write(fitted, _FITTED),
        **_write(outcome, _OUTCOME),
    )


def from_record(record: Record) -> KalmanEMInverse:
    """Rebuild an inverse."""
    cov = record["noise_covariance"]
    if record["structured_noise"] is not None:
        cov = format_for(StructuredNoiseCovariance).from_record(
            record["structured_noise"]
        )
    inputs = dict(forward=record["forward"], noise_cov=cov)
    inverse = KalmanEMInverse(**inputs | record["settings"])
    kernels = Kernels(**_read(record["kernels"], _KERNELS))
    head = CoupledHead(kernels=kernels, **_read(record["sources"], _SOURCES))
    prior, rhythms = _prior_from_record(record, head), record["rhythms"]
    fitted = Fitted(
        head=head,
        whitener=Whitener(**_read(record["whitener"], _WHITENER)),
        timing=Timing(**_read(record["timing"], _TIMING)),
        parameters=Parameters(**_read(record["dynamics"], _DYNAMICS)),
        rhythms=rhythms and Rhythms(**_read(rhythms, _RHYTHMS)),
        prior=prior,
        locked=record["response"]
        and _response_from_record(record["response"], head, prior),
        **_read(record, _FITTED),
    )
    inverse._keep(Outcome(fitted=fitted, **_read(record, _OUTCOME)))
    return inverse


def _prior_to_record(prior: Filter | SeparablePrior | None) -> Record:
    record: Record = dict(filter=None, separable=None)
    if isinstance(prior, Filter):
        record["filter"] = _write(prior, _FILTER) | _write(prior.frame, _FRAME)
    elif prior is not None:
        reduced = _write(prior.smoother, _REDUCED)
        record["separable"] = dict(
            variances=prior.variances, basis=prior.basis, **reduced
        )
    return record


def _prior_from_record(
    record: Record, head: CoupledHead
) -> Filter | SeparablePrior | None:
    if (found := record["filter"]) is not None:
        frame = Frame(n_lags=len(record["timing"]["lags"]), **_read(found, _FRAME))
        return Filter(head=head, frame=frame, **_read(found, _FILTER))
    if (found := record["separable"]) is not None:
        return SeparablePrior(
            variances=found["variances"],
            basis=found["basis"],
            smoother=Smoother(**_read(found, _REDUCED)),
        )
    return None


def _response_to_record(locked: Locked, fitted: Fitted) -> Record:
    record = _write(locked, _LOCKED) | dict(codes=np.array(locked.codes))
    record |= dict(pulls=None, effective_counts=None, posterior=None)
    found, rows = locked.response, Rows(fitted.head)
    if isinstance(found, np.ndarray):
        return record | dict(currents=found)
    # These are for readers without this package, and are never read back.
    each = np.eye(len(locked.codes))
    record["currents"] = np.array(
        [fitted.locked_rows(w, rows, "current").astype(np.float32) for w in each]
    )
    if isinstance(found, Response):
        return record | dict(pulls=found.pulls, effective_counts=found.counts)
    return record | dict(posterior=_write(found, _POSTERIOR))


def _response_from_record(record: Record, head: CoupledHead, prior: object) -> Locked:
    response = record["currents"]
    if isinstance(prior, Filter):
        counts = record["effective_counts"]
        response = Response(filter=prior, pulls=record["pulls"], counts=counts)
    elif prior is not None:
        response = SeparableResponse(
            head=head, **_read(record["posterior"], _POSTERIOR)
        )
    return Locked(
        codes=record["codes"].tolist(), response=response, **_read(record, _LOCKED)
    )


register("KalmanEMInverse", KalmanEMInverse, to_record, from_record)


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
