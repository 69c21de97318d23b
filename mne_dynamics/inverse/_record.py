"""KalmanEMInverse as the record of a file."""

import mne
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
from ._inputs.head import Rows
from ._inputs.window import Timing
from ._kalman import KalmanEMInverse
from ._response.components import ComponentFilter
from ._response.filter import Filter, Response
from ._response.foci import Foci
from ._response.frame import Frame
from ._response.spread import SpreadFilter
from ._results.fitted import Fitted, Locked
from ._rhythms.parameters import Rhythms

# Each table has the name of a field in the file, and then in the code.
_TIMING = dict(
    sfreq="sfreq",
    decim="decim",
    lags="lags",
    onset="onset",
    centered="center",
    trials_centered="center_trials",
)
_WHITENER = dict(channels="names", matrix="matrix", colorer="colorer")
SOURCES = dict(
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
FRAME = dict(atoms="atoms", weights="weights", bands="bands", sines="sines")
_COMPONENTS = dict(fields="fields", currents="currents")
_FOCI = {name: name for name in "parts probabilities moments squares".split()}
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
    name: name for name in "conditions counts regressors samples tmin events".split()
}
_LOCKED |= dict(regressor_scales="scales")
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


def write_fields(value: object, table: dict[str, str]) -> Record:
    """Take the attributes that a table names, under their names in the file."""
    return {field: getattr(value, name) for field, name in table.items()}


def read_fields(record: Record, table: dict[str, str]) -> Record:
    """Undo :func:`write_fields`."""
    return {name: record[field] for field, name in table.items()}


def noise_to_record(cov: mne.Covariance) -> Record:
    """Describe a plain or a structured covariance."""
    if isinstance(cov, StructuredNoiseCovariance):
        return dict(
            noise_covariance=None, structured_noise=format_of(cov).to_record(cov)
        )
    return dict(noise_covariance=cov, structured_noise=None)


def noise_from_record(record: Record) -> mne.Covariance:
    """Rebuild it."""
    if record["structured_noise"] is None:
        return record["noise_covariance"]
    return format_for(StructuredNoiseCovariance).from_record(record["structured_noise"])


def to_record(inverse: KalmanEMInverse) -> Record:
    """Describe an inverse."""
    fitted, settings = inverse._fitted, settings_of(inverse, KalmanEMInverse)
    cov = settings.pop("noise_cov")
    if inverse.forward is fitted.forward:
        del settings["forward"]
    return dict(
        settings=settings,
        **noise_to_record(cov),
        timing=write_fields(fitted.timing, _TIMING),
        whitener=write_fields(fitted.whitener, _WHITENER),
        sources=write_fields(fitted.head, SOURCES),
        kernels=write_fields(fitted.head.kernels, _KERNELS),
        dynamics=write_fields(fitted.parameters, _DYNAMICS),
        rhythms=fitted.rhythms and write_fields(fitted.rhythms, _RHYTHMS),
        response=fitted.locked and _response_to_record(fitted.locked, fitted),
        **_prior_to_record(fitted.prior),
        **write_fields(fitted, _FITTED),
        **write_fields(fitted, _OUTCOME),
    )


def from_record(record: Record) -> KalmanEMInverse:
    """Rebuild an inverse."""
    inputs = dict(forward=record["forward"], noise_cov=noise_from_record(record))
    inverse = KalmanEMInverse(**inputs | record["settings"])
    kernels = Kernels(**read_fields(record["kernels"], _KERNELS))
    head = CoupledHead(kernels=kernels, **read_fields(record["sources"], SOURCES))
    prior, rhythms = _prior_from_record(record, head), record["rhythms"]
    fitted = Fitted(
        head=head,
        whitener=Whitener(**read_fields(record["whitener"], _WHITENER)),
        timing=Timing(**read_fields(record["timing"], _TIMING)),
        parameters=Parameters(**read_fields(record["dynamics"], _DYNAMICS)),
        rhythms=rhythms and Rhythms(**read_fields(rhythms, _RHYTHMS)),
        prior=prior,
        locked=record["response"]
        and _response_from_record(record["response"], head, prior),
        **read_fields(record, _FITTED),
        **read_fields(record, _OUTCOME),
    )
    inverse._keep(fitted)
    return inverse


def _prior_to_record(prior: Filter | SeparablePrior | None) -> Record:
    record: Record = dict(filter=None, components=None, separable=None)
    if isinstance(prior, Filter):
        record["filter"] = write_fields(prior, _FILTER) | write_fields(
            prior.frame, FRAME
        )
        if isinstance(prior, ComponentFilter):
            record["components"] = write_fields(prior, _COMPONENTS) | write_fields(
                prior.foci, _FOCI
            )
    elif prior is not None:
        reduced = write_fields(prior.smoother, _REDUCED)
        record["separable"] = dict(
            variances=prior.variances, basis=prior.basis, **reduced
        )
    return record


def _prior_from_record(
    record: Record, head: CoupledHead
) -> Filter | SeparablePrior | None:
    if (found := record["filter"]) is not None:
        frame = Frame(n_lags=len(record["timing"]["lags"]), **read_fields(found, FRAME))
        shared = dict(head=head, frame=frame, **read_fields(found, _FILTER))
        if (found := record["components"]) is None:
            return SpreadFilter(**shared)
        foci = Foci(**read_fields(found, _FOCI))
        return ComponentFilter(foci=foci, **read_fields(found, _COMPONENTS), **shared)
    if (found := record["separable"]) is not None:
        return SeparablePrior(
            variances=found["variances"],
            basis=found["basis"],
            smoother=Smoother(**read_fields(found, _REDUCED)),
        )
    return None


def _response_to_record(locked: Locked, fitted: Fitted) -> Record:
    record = write_fields(locked, _LOCKED) | dict(codes=np.array(locked.codes, int))
    record |= dict(pulls=None, effective_counts=None, posterior=None)
    found, rows = locked.response, Rows(fitted.head)
    if isinstance(found, np.ndarray):
        return record | dict(currents=found)
    # These are for readers without this package, and are never read back.
    each = locked.each()
    record["currents"] = np.array(
        [fitted.locked_rows(w, rows, "current").astype(np.float32) for w in each]
    )
    if isinstance(found, Response):
        return record | dict(pulls=found.pulls, effective_counts=found.counts)
    return record | dict(posterior=write_fields(found, _POSTERIOR))


def _response_from_record(record: Record, head: CoupledHead, prior: object) -> Locked:
    response = record["currents"]
    if isinstance(prior, Filter):
        response = Response(
            filter=prior,
            pulls=record["pulls"],
            counts=record["effective_counts"],
            n_slopes=len(record["regressors"]),
        )
    elif prior is not None:
        response = SeparableResponse(
            head=head, **read_fields(record["posterior"], _POSTERIOR)
        )
    return Locked(
        codes=record["codes"].tolist(),
        response=response,
        **read_fields(record, _LOCKED),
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
