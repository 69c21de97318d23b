"""The examples in the docstrings of connectivity and separation."""

import doctest

import pytest

import mne_dynamics as md

NAMES = (
    "MVAR SlidingMVAR compare_connectivity MVARICA SOBI BlindIdentification "
    "combine_planar_pairs"
)


@pytest.mark.parametrize("name", NAMES.split())
def test_example(name):
    text = getattr(md, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
