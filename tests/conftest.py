"""Labs for tests. They are taken down whatever happens, and a crash in one fails its test."""

import os
import shutil
from contextlib import ExitStack, contextmanager

import pytest

from tests.lab.driver import LabDriver

LOG_TAIL = 3000


@contextmanager
def labs(tmp_path_factory):
    def finish(lab):
        lab.down()
        logs = lab.logs()
        for host, text in logs.items():
            print(f"--- {host}.log\n{text[-LOG_TAIL:]}")
        shutil.rmtree(lab.folder, ignore_errors=True)
        assert not [host for host, text in logs.items() if "Traceback" in text]

    def make(*options):
        if not os.access("/dev/fuse", os.R_OK | os.W_OK):
            pytest.skip("needs /dev/fuse")
        if "--cables" in options and os.geteuid() != 0:
            pytest.skip("a lab with cables needs root")
        lab = LabDriver(tmp_path_factory.mktemp("lab"))
        stack.callback(finish, lab)
        return lab.up(*options)

    with ExitStack() as stack:
        yield make


@pytest.fixture
def make_lab(tmp_path_factory):
    """Starts a lab with these options of `lab up`, for one test."""
    with labs(tmp_path_factory) as make:
        yield make


@pytest.fixture(scope="module")
def make_module_lab(tmp_path_factory):
    with labs(tmp_path_factory) as make:
        yield make


@pytest.fixture(scope="module")
def lab(make_module_lab):
    """A plain lab that a module's tests share. After a fault, `lab.up()` mends it."""
    return make_module_lab()


@pytest.fixture(scope="module")
def cabled_lab(make_module_lab):
    return make_module_lab("--cables")
