"""The cases, one module per topic. Unless a case says otherwise, A changes and B looks.

A case registers itself when its module is imported, so a new module needs no entry in a list.
"""

import importlib
import pkgutil

from tools.lib.posix_tests.case import CASES, Body


def load() -> dict[str, Body]:
    for module in pkgutil.walk_packages(__path__, f"{__name__}."):
        importlib.import_module(module.name)
    return CASES
