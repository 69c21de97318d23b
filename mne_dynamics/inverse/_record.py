"""KalmanEMInverse as the record of a file."""

import numpy as np

from .._shared.encoding import Record
from .._shared.storage import FileName, read_object, register, settings_of
from .._shared.whitening import Whitener
from ..covariance import StructuredNoiseCovariance
from ..covariance import _record as noise_record
from ._fitted import Fitted, Locked
from ._kalman import KalmanEMInverse
from ._model import Head, Parameters
from ._prior import ResponsePrior
from ._recording import Timing
from ._response import Posterior
from ._transition import Kernels

_REDUCED = "transition gain process_noise sensor_noise initial_covariance".split()


def to_record(inverse: KalmanEMInverse) -> Record:
    """Describe an inverse."""
    fitted, settings = inverse._fitted, settings_of(inverse, KalmanEMInverse)
    head, timing, whitener = fitted.head, fitted.timing, fitted.whitener
    parameters, prior = fitted.parameters, fitted.prior
    cov = settings.pop("noise_cov")
    structured = isinstance(cov, StructuredNoiseCovariance)
    if inverse.forward is inverse._forward:
        del settings["forward"]
    return dict(
        settings=settings,
        forward=inverse._forward,
        noise_covariance=None if structured else cov,
        structured_noise=noise_record.to_record(cov) if structured else None,
        channels=inverse.ch_names_,
        compensation_grade=fitted.compensation,
        lowpass=fitted.lowpass,
        timing=dict(
            sfreq=timing.sfreq,
            decim=timing.decim,
            lags=timing.lags,
            centered=timing.center,
        ),
        whitener=dict(
            channels=whitener.names, matrix=whitener.matrix, colorer=whitener.colorer
        ),
        sources=dict(
            gain=head.gain,
            orientation_roots=head.frames,
            depth_weights=head.depth,
            positions=head.points,
            spacing=head.spacing,
        ),
        kernels=dict(
            distances=head.kernels.distances,
            length_scales=head.kernels.scales,
            weights=head.kernels.weights,
        ),
        dynamics=dict(
            alpha=parameters.alpha,
            process_noise=parameters.q,
            sensor_noise=parameters.noise,
            initial_scale=parameters.initial_scale,
            inputs=parameters.inputs,
        ),
        reduced_model=dict(zip(_REDUCED, fitted.reduced, strict=True)),
        reduction_tol=fitted.reduction_tol,
        prior=prior and dict(variances=prior.variances, basis=prior.basis),
        response=fitted.locked and _response_to_record(fitted.locked, head),
        objective=inverse.objective_,
        log_likelihood=inverse.log_likelihood_,
        explained_variance=inverse.explained_variance_,
    )


def from_record(record: Record) -> KalmanEMInverse:
    """Rebuild an inverse."""
    cov = record["noise_covariance"]
    if record["structured_noise"] is not None:
        cov = noise_record.from_record(record["structured_noise"])
    inputs = dict(forward=record["forward"], noise_cov=cov)
    inverse = KalmanEMInverse(**inputs | record["settings"])
    inverse._keep(
        _fitted_from_record(record),
        record["forward"],
        record["channels"],
        record["objective"],
    )
    inverse.log_likelihood_ = record["log_likelihood"]
    inverse.explained_variance_ = record["explained_variance"]
    return inverse


def _fitted_from_record(record: Record) -> Fitted:
    sources, kernels, timing = record["sources"], record["kernels"], record["timing"]
    whitener, dynamics, prior = record["whitener"], record["dynamics"], record["prior"]
    return Fitted(
        head=Head(
            gain=sources["gain"],
            frames=sources["orientation_roots"],
            depth=sources["depth_weights"],
            kernels=Kernels(
                kernels["distances"], kernels["length_scales"], kernels["weights"]
            ),
            points=sources["positions"],
            spacing=sources["spacing"],
        ),
        whitener=Whitener(
            whitener["channels"], whitener["matrix"], whitener["colorer"]
        ),
        timing=Timing(
            timing["sfreq"], timing["decim"], timing["lags"], timing["centered"]
        ),
        parameters=Parameters(
            alpha=dynamics["alpha"],
            q=dynamics["process_noise"],
            noise=dynamics["sensor_noise"],
            initial_scale=dynamics["initial_scale"],
            inputs=dynamics["inputs"],
        ),
        prior=prior and ResponsePrior(prior["variances"], prior["basis"]),
        reduced=tuple(record["reduced_model"][name] for name in _REDUCED),
        reduction_tol=record["reduction_tol"],
        compensation=record["compensation_grade"],
        lowpass=record["lowpass"],
        locked=record["response"] and _response_from_record(record["response"]),
    )


def _response_to_record(locked: Locked, head: Head) -> Record:
    record = dict(
        conditions=locked.conditions,
        codes=np.array(locked.codes),
        counts=locked.counts,
        samples=locked.samples,
        tmin=locked.tmin,
        events=locked.events,
        fingerprints=locked.fingerprints,
    )
    found = locked.response
    if not isinstance(found, Posterior):
        return record | dict(currents=found, posterior=None)
    # These are for readers without this package, and are never read back.
    patterns = [
        found.only(index).currents(head, np.asarray).astype(np.float32)
        for index in range(len(locked.codes))
    ]
    posterior = dict(
        variances=found.prior,
        fields=found.fields,
        basis=found.basis,
        weights=found.weights,
        information=found.information,
        patterns=np.array(patterns),
    )
    return record | dict(currents=None, posterior=posterior)


def _response_from_record(record: Record) -> Locked:
    response = record["currents"]
    if (found := record["posterior"]) is not None:
        response = Posterior(
            prior=found["variances"],
            fields=found["fields"],
            basis=found["basis"],
            weights=found["weights"],
            information=found["information"],
        )
    return Locked(
        conditions=record["conditions"],
        codes=record["codes"].tolist(),
        counts=record["counts"],
        samples=record["samples"],
        tmin=record["tmin"],
        response=response,
        events=record["events"],
        fingerprints=record["fingerprints"],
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
