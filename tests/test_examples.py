"""The examples in docstrings."""

import doctest
from operator import attrgetter

import pytest

import mne_dynamics as md

PACKAGES = "simulation", "datasets"
MAIN = [n for n in md.__all__ if n not in PACKAGES and not n.startswith("read_")]


@pytest.mark.parametrize("name", [*MAIN, "simulation.simulate_emg"])
def test_example(name):
    thing = attrgetter(name)(md)
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
