"""The files of this method."""

import pytest
from kept import blind as method
from kept.checks import check_kept, check_record


@pytest.mark.parametrize("name", method.VERSION_1)
def test_version_1(name, tmp_path):
    check_kept(method, name, tmp_path)


@pytest.mark.parametrize("name", method.CASES)
def test_record(name, tmp_path):
    check_record(method, name, tmp_path)
