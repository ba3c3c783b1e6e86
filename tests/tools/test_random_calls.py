import os

import pytest
from hypothesis import Phase

from tests.mounted.random_calls import compare_with_local


@pytest.fixture
def folders(tmp_path):
    for name in ("shared", "local"):
        (tmp_path / name).mkdir()
    return tmp_path / "shared", tmp_path / "shared", tmp_path / "local"


def test_two_local_folders_agree_and_are_left_empty(folders):
    compare_with_local(*folders, examples=10)
    assert [os.listdir(folder) for folder in folders] == [[], [], []]


def test_a_file_system_that_misplaces_writes_is_told_apart(folders, monkeypatch):
    pwrite = os.pwrite

    def misplace(fd, data, offset):
        shared = os.readlink(f"/proc/self/fd/{fd}").startswith(str(folders[0]))
        return pwrite(fd, data, offset + shared)

    monkeypatch.setattr(os, "pwrite", misplace)
    with pytest.raises(AssertionError):
        compare_with_local(*folders, phases=[Phase.generate])
