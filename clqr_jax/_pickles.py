"""Pickles name classes by their public paths, and those that name older paths still open."""

import sys
from collections.abc import Iterable
from types import ModuleType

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


def use_public_paths(package: str, names: Iterable[str]) -> None:
    """Make a package the home of the classes that it exports, wherever they are defined."""
    for name in names:
        if isinstance(exported := getattr(sys.modules[package], name), type):
            exported.__module__ = package


def keep_old_paths(package: str) -> None:
    """Register a stand-in for each module that has moved."""
    for old, names in _FORMAT_1.items():
        module = ModuleType(f"{package}.{old}")
        vars(module).update({name: getattr(sys.modules[package], name) for name in names})
        sys.modules[module.__name__] = module
