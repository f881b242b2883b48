"""Attributes that an object has for a while."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def overridden(obj: Any, **attributes: Any) -> Iterator[None]:
    """Like `lib.temporary_env`, but a method is not left behind as an instance attribute."""
    saved = {name: vars(obj)[name] for name in attributes if name in vars(obj)}
    vars(obj).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(obj)[name]
        vars(obj).update(saved)
