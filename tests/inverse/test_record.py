"""The files of this method."""

import pytest
from kept import inverse as method
from kept import sources
from kept.checks import check_kept, check_record


@pytest.mark.parametrize("name", method.CASES)
def test_version_1(name, tmp_path):
    check_kept(method, name, tmp_path)


@pytest.mark.parametrize("name", method.CASES)
def test_record(name, tmp_path):
    check_record(method, name, tmp_path)


@pytest.mark.parametrize("name", sources.CASES)
def test_record_with_places(name, tmp_path):
    check_record(sources, name, tmp_path)
