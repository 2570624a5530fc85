"""This module finds those that declare data commands, so a new one needs no entry in a list."""

import importlib
import pkgutil
from collections.abc import Iterator
from types import ModuleType

from replnode.commands import geo, hashes, keys, lists, sets, sorted_sets, streams, strings


def data_families() -> Iterator[ModuleType]:
    yield sets
    for package in (strings, keys, lists, hashes, sorted_sets, geo, streams):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            yield importlib.import_module(module.name)
