"""Copies of a mean field that can run beside it, here or in another process."""

from __future__ import annotations

import sys
from typing import Any

from pyscf import lib

from . import private_api

#: What a run changes in place, and so what no two runs may share.
_MUTABLE_PARTS = ("grids", "nlcgrids", "second_grids", "with_df", "with_solvent", "with_x2c")


def detached(mf: Any) -> Any:
    """A copy that can run beside the original, and that writes no checkpoint."""
    new = mf.copy()
    new.mol, new.scf_summary, new.chkfile = mf.mol.copy(), dict(mf.scf_summary), None
    for name in _MUTABLE_PARTS:
        if part := vars(mf).get(name):
            setattr(new, name, part.copy().set(mol=new.mol))
    private_api.restore_scratch(new, private_api.stored_integrals(mf))
    return new


def recipe(cls: type) -> Any:
    """The class if pickle can find it, or else its name and the recipes of its bases.

    PySCF's dynamic mixin classes cannot be imported by name.
    """
    importable = getattr(sys.modules.get(cls.__module__), cls.__name__, None) is cls
    if importable or vars(cls).get("__name_mixin__") != cls.__name__:
        return cls
    return cls.__name__, tuple(recipe(base) for base in cls.__bases__)


def _class_from(recipe: Any) -> Any:
    if isinstance(recipe, type):
        return recipe
    name, bases = recipe
    return lib.make_class(tuple(_class_from(base) for base in bases), name)


def blank(recipe: Any) -> Any:
    """An instance without attributes."""
    return object.__new__(_class_from(recipe))
