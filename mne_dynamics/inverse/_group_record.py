"""GroupInverse as the record of a file."""

from typing import Any

from .._io.encoding import Record
from .._io.schema import Codec, EstimatorSchema, Schema, each
from .._io.storage import FileName, read_object, register
from ._group import GroupInverse
from ._inputs.head import Head
from ._record import FRAME, NOISE, SOURCES
from ._study.pooling import SharedPrior
from ._study.study import Study
from ._study.subject import Anatomy

_PRIOR = Schema(
    SharedPrior,
    ("frame", FRAME),
    profiles="gammas",
    noise_levels="levels",
    source_variances="variances",
    diffuse_shares="wiener_gain",
)
_ANATOMY = Schema(
    Anatomy,
    "channels normals present",
    ("head", Schema(Head, **SOURCES)),
    diffuse_variances="diffuse",
    diffuse_filter="least_norm",
)
_STUDY = Schema(
    Study,
    "conditions codes regressors tmin sfreq samples lags onset counts",
    places="locations",
    template="src",
    people=("anatomies", each(_ANATOMY)),
)


def _write_noise(covs: Any) -> Record:
    shared = not isinstance(covs, list | tuple)
    noise = each(NOISE).write([covs] if shared else covs)
    return dict(noise=noise, noise_is_shared=shared)


def _read_noise(record: Record) -> Any:
    covs = each(NOISE).read(record["noise"])
    return covs[0] if record["noise_is_shared"] else covs


_GROUP = EstimatorSchema(GroupInverse, ("noise_cov", Codec(_write_noise, _read_noise)))


def _write(group: GroupInverse) -> Record:
    study = group._study
    record = _GROUP.write(group) | _STUDY.write(study)
    for subject, scores in zip(record["people"], study.scores, strict=True):
        subject["pulls"] = scores
    return record | dict(prior=_PRIOR.write(study.prior))


def _read(record: Record) -> GroupInverse:
    frame = FRAME.read(record["prior"], n_lags=len(record["lags"]))
    prior = _PRIOR.read(record["prior"], frame=frame)
    scores = [subject["pulls"] for subject in record["people"]]
    group = _GROUP.read(record, noise_cov=None)
    group._keep(_STUDY.read(record, prior=prior, scores=scores))
    return group


register("GroupInverse", GroupInverse, Codec(_write, _read))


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
