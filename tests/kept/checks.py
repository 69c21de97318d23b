"""What must hold for the files of every method."""

import re

import h5io
import numpy as np

from mne_dynamics._io.storage import kind_of

from . import FILES, digest, quietly


def assert_same(found, expected, tol):
    """Compare digests, naming every output that differs."""
    assert sorted(found) == sorted(expected)

    def same(a, b):
        if b.dtype.kind == "U":
            return a == b
        largest = np.nanmax(abs(b), initial=0)
        return np.allclose(a, b, rtol=0, atol=tol * largest, equal_nan=True)

    assert not [key for key in expected if not same(found[key], expected[key])]


def _outputs(method, name, fitted):
    with quietly():
        return digest(method.outputs(name, fitted))


def _has_own_noise(name, key):
    return name == "raw_events" and re.match(r"/apply (std|zscore)/data", key)


def check_kept(method, name, folder, version="v1"):
    """Require what a release returned, from its file and after saving that anew."""
    path = FILES / version / method.__name__.split(".")[-1] / f"{name}.h5"
    read = method.CASES[name][0]
    read(path).save(folder / "new.h5")

    def is_corrected(key):
        """Tell the currents of single trials, which held their condition's mean."""
        trials = version in ("v1", "v2", "v3") and name in getattr(method, "TRIALS", ())
        return trials and re.match(r"/(apply .*|residual)/data", key)

    with np.load(path.with_suffix(".npz")) as expected:
        for each in (path, folder / "new.h5"):
            both = _outputs(method, name, read(each)), dict(expected)
            for key in filter(is_corrected, expected):
                assert all(np.isfinite(part.pop(key)).all() for part in both)
            # The errors of a new estimate follow each condition's own noise.
            for key in [key for key in expected if _has_own_noise(name, key)]:
                assert_same(*({key: part.pop(key)} for part in both), 0.01)
            assert_same(*both, 1e-6)


def check_record(method, name, folder):
    """Require a new fit to come back whole, from the fields that are documented."""
    read, fit = method.CASES[name]
    with quietly():
        fitted = fit()
    fitted.save(folder / "new.h5")
    again = read(folder / "new.h5")
    assert vars(again).keys() == vars(fitted).keys() and repr(again) == repr(fitted)
    assert_same(_outputs(method, name, again), _outputs(method, name, fitted), 1e-10)
    # A result that the record forgot would be taken for the user's own attribute.
    extras = h5io.read_hdf5(folder / "new.h5", "mne_dynamics")["extras"]
    assert set(extras) <= {"subject"}
    kind, schema = kind_of(fitted)
    _check_fields(schema.write(fitted), _documented(kind), {})


def _documented(kind):
    """Read the table of a kind as a tree, whose leaves name the axes of a field."""
    page = (FILES.parents[1] / "doc" / "files.rst").read_text("utf-8")
    section = re.split(r"\n-{3,}\n", page.split(f"\n{kind}\n---")[1], maxsplit=1)[0]
    tree = {}
    for path, shape in re.findall(r"^   ``(\S+)`` \|([^|]*)\|", section, re.M):
        *groups, field = path.split("/")
        node = tree
        for group in groups:
            node = node.setdefault(group, {})
        node[field] = re.findall(r"\w+", shape)
    return tree


def _check_fields(value, documented, sizes):
    """Require the same fields, and one length for the axes that share a name."""
    if value is None:
        return
    if isinstance(documented, list):
        if documented or isinstance(value, np.ndarray):
            for axis, size in zip(documented, np.shape(value), strict=True):
                known = int(axis) if axis.isdigit() else sizes.setdefault(axis, size)
                assert size == known, axis
    elif "*" in documented:
        for item in value:
            _check_fields(item, documented["*"], dict(sizes))
    else:
        assert value.keys() == documented.keys()
        for field, item in value.items():
            _check_fields(item, documented[field], sizes)
