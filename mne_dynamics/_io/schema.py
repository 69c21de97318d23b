"""Schemas, which declare how an object is written to a record and read from it.

A schema has an entry ``field=source`` for each field of the file, where the source is

- ``"attribute"``: kept as it is;
- ``("attribute", codec)``: converted by a Codec or a Schema, unless it is None;
- ``dict(field=source, ...)``: a group of further fields of the same object;
- a function of the object: written for other programs, and never read back.

Positional entries are either the names that field and attribute share, as one string,
or ``("attribute", codec)`` for a part whose fields lie among those of its owner.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .encoding import Record

# The field of a record for each attribute of MNE's ICA, in every format version.
ICA_FIELDS = dict(
    info="info",
    channels="ch_names",
    fitted_on="current_fit",
    scales="pre_whitener_",
    pca_mean="pca_mean_",
    pca_components="pca_components_",
    pca_variances="pca_explained_variance_",
    unmixing="unmixing_matrix_",
    mixing="mixing_matrix_",
    n_iter="n_iter_",
    n_samples="n_samples_",
    fit_params="fit_params",
    exclude="exclude",
    labels="labels_",
    n_pca_components="n_pca_components",
)


@dataclass(frozen=True)
class Codec:
    """A conversion of a value for a file, and its inverse."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


class Schema:
    """The fields of an object that ``build(**attributes)`` makes anew."""

    def __init__(self, build: Callable, /, *inline: str | tuple, **fields: Any) -> None:
        same = " ".join(entry for entry in inline if isinstance(entry, str)).split()
        self.build, self.fields = build, {name: name for name in same} | fields
        self.parts = [entry for entry in inline if isinstance(entry, tuple)]

    def write(self, value: Any) -> Record:
        """Give the record of an object."""
        record: Record = {}
        for name, codec in self.parts:
            record |= codec.write(getattr(value, name))
        for field, source in self.fields.items():
            match source:
                case str():
                    record[field] = getattr(value, source)
                case (name, codec):
                    part = getattr(value, name)
                    record[field] = None if part is None else codec.write(part)
                case dict():
                    record[field] = Schema(dict, **source).write(value)
                case _:
                    record[field] = source(value)
        return record

    def write_own(self, value: Any) -> Record | None:
        """Do so if the object is of this schema's class, as one of several may be."""
        return self.write(value) if type(value) is self.build else None

    def attributes(self, record: Record, **given: Any) -> dict[str, Any]:
        """Give the attributes that a record holds, but for those that are given."""
        found = {name: c.read(record) for name, c in self.parts if name not in given}
        for field, source in self.fields.items():
            match source:
                case str():
                    found[source] = record[field]
                case (name, codec):
                    part = record[field]
                    found[name] = None if part is None else codec.read(part)
                case dict():
                    found |= Schema(dict, **source).read(record[field])
        return found | given

    def read(self, record: Record, **given: Any) -> Any:
        """Make the object, with any attributes that are kept elsewhere."""
        return self.build(**self.attributes(record, **given))


class EstimatorSchema(Schema):
    """The schema of an estimator, whose arguments are kept as ``settings``.

    An argument that is a part has fields of its own instead. After reading, the
    estimator's ``_complete`` sets the attributes that follow from the others.
    """

    def write(self, value: Any) -> Record:
        """Give the record, even of a subclass that takes other arguments."""
        names = inspect.signature(self.build).parameters
        settings = {k: getattr(value, k) for k in names if k not in dict(self.parts)}
        return dict(settings=settings) | super().write(value)

    def read(self, record: Record, **given: Any) -> Any:
        """Make the estimator, with any arguments that are kept elsewhere."""
        estimator = self.build(**given | record["settings"])
        for name, item in self.attributes(record).items():
            setattr(estimator, name, item)
        estimator._complete()
        return estimator


def each(codec: Codec | Schema) -> Codec:
    """Keep a list of objects as a list of records."""
    return Codec(
        lambda items: [codec.write(item) for item in items],
        lambda records: [codec.read(record) for record in records],
    )


def stacked(schema: Schema) -> Codec:
    """Keep a list of objects as one record, whose arrays have a row for each."""

    def write(items: list) -> Record:
        rows = [schema.write(item) for item in items]
        return {field: np.array([row[field] for row in rows]) for field in rows[0]}

    def read(record: Record) -> list:
        rows = zip(*record.values(), strict=True)
        return [schema.read(dict(zip(record, row, strict=True))) for row in rows]

    return Codec(write, read)
