"""GroupInverse as the record of a file."""

from .._io.encoding import Record
from .._io.storage import FileName, read_object, register, settings_of
from ._group import GroupInverse
from ._inputs.head import Head
from ._record import (
    FRAME,
    SOURCES,
    noise_from_record,
    noise_to_record,
    read_fields,
    write_fields,
)
from ._response.frame import Frame
from ._study.person import Anatomy
from ._study.pooling import SharedPrior
from ._study.study import Study

# Each table has the name of a field in the file, and then in the code.
_STUDY = {
    name: name
    for name in "conditions tmin sfreq samples lags onset places counts".split()
}
_STUDY |= dict(template="src")
_PRIOR = dict(
    noise_levels="levels",
    source_variances="variances",
    profiles="profiles",
    diffuse_shares="keep",
)
_ANATOMY = dict(
    channels="channels",
    normals="normals",
    present="present",
    diffuse_variances="diffuse",
    diffuse_filter="least_norm",
)


def to_record(group: GroupInverse) -> Record:
    """Describe a group."""
    study, settings = group._study, settings_of(group, GroupInverse)
    covs = settings.pop("noise_cov")
    shared = not isinstance(covs, list | tuple)
    return dict(
        settings=settings,
        noise=[noise_to_record(cov) for cov in ([covs] if shared else covs)],
        noise_is_shared=shared,
        codes=study.codes,
        prior=write_fields(study.prior, _PRIOR)
        | write_fields(study.prior.frame, FRAME),
        people=[
            write_fields(anatomy, _ANATOMY)
            | write_fields(anatomy.head, SOURCES)
            | dict(pulls=pulls)
            for anatomy, pulls in zip(study.anatomies, study.pulls, strict=True)
        ],
        **write_fields(study, _STUDY),
    )


def from_record(record: Record) -> GroupInverse:
    """Rebuild a group."""
    covs = [noise_from_record(each) for each in record["noise"]]
    noise_cov = covs[0] if record["noise_is_shared"] else covs
    group = GroupInverse(noise_cov=noise_cov, **record["settings"])
    frame = Frame(n_lags=len(record["lags"]), **read_fields(record["prior"], FRAME))
    anatomies = [
        Anatomy(head=Head(**read_fields(each, SOURCES)), **read_fields(each, _ANATOMY))
        for each in record["people"]
    ]
    study = Study(
        codes=list(record["codes"]),
        prior=SharedPrior(frame=frame, **read_fields(record["prior"], _PRIOR)),
        anatomies=anatomies,
        pulls=[each["pulls"] for each in record["people"]],
        **read_fields(record, _STUDY),
    )
    group._keep(study)
    return group


register("GroupInverse", GroupInverse, to_record, from_record)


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
