"""Pickling for PySCF's dynamic mixin classes, which cannot be imported by name."""

from __future__ import annotations

import sys
from typing import Any

from pyscf import lib


def recipe(cls: type) -> Any:
    """The class if pickle can find it, or else its name and the recipes of its bases."""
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
