"""The cases, one module per topic. Unless a case says otherwise, A changes and B looks."""

import importlib
import pkgutil

from tools.posix_suite.case import CASES, Body


def load() -> dict[str, Body]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return CASES
