"""Pickles name classes by their public paths, and those that name older paths still open."""

import copyreg
import functools
import importlib
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

# The private modules that pickles of format 1 name, and the public classes that were in them.
_FORMAT_1 = {
    "_feasible": ("FeasibleDomains",),
    "_padding": ("StageSizes",),
    "_policy": ("Policy",),
    "_problem": ("Problem",),
    "_reduce": ("Reduction",),
    "_relation": ("AffineRelation",),
    "_residual": ("KKTResidual",),
    "_solution": ("Multipliers", "Solution", "Unpadded"),
    "_status": ("SolveError", "Status"),
}


def _unpickle(package: str, name: str, initialise: bool, *args: Any) -> Any:
    """Make an instance of a public class. Pickles name this function as `clqr_jax._unpickle`."""
    cls = getattr(importlib.import_module(package), name)
    return cls(*args) if initialise else cls.__new__(cls, *args)


_unpickle.__module__ = __package__


def _reduce(package: str, name: str, instance: Any) -> tuple:
    constructor, args, *state = instance.__reduce_ex__(2)
    initialise = constructor is type(instance)  # If not, it is `__new__`, given the class.
    return _unpickle, (package, name, initialise, *args[0 if initialise else 1 :]), *state


def use_public_paths(package: str, names: Iterable[str]) -> None:
    """Have instances of a package's public classes pickled without the module that defines them.

    Setting `__module__` would do the same, but hide their source from `inspect`.
    """
    for name in names:
        if isinstance(exported := getattr(sys.modules[package], name), type):
            copyreg.pickle(exported, functools.partial(_reduce, package, name))


def keep_old_paths(package: str) -> None:
    """Register a stand-in for each module that has moved."""
    for old, names in _FORMAT_1.items():
        module = ModuleType(f"{package}.{old}")
        vars(module).update({name: getattr(sys.modules[package], name) for name in names})
        sys.modules[module.__name__] = module
