"""A NEO mean field from its checkpoint alone."""

from __future__ import annotations

import os
from typing import Any

from ..host import description
from ..solver import settings
from ..storage import checkpoint
from ..storage.checkpoint import CheckpointError
from ..storage.molecules import rebuilt_molecule
from ..storage.restart import understood
from .hf import HF
from .ks import CDFT, KS

_CLASSES = {"HF": HF, "KS": KS, "CDFT": CDFT}


def load(path: Any) -> Any:
    """The mean field that wrote `path`, with its results. `run()` continues it in that file."""
    path = os.fspath(path)
    stored = checkpoint.read(path)
    if stored.settings is None or "neo" not in stored.settings:
        raise CheckpointError(
            f"{path} holds an ordinary mean field, which it does not describe in full. "
            "Set that up, and start it with init_guess='chkfile'."
        )
    with understood(path):
        record = stored.settings["neo"]
        if record["overridden"]:
            raise CheckpointError(
                f"The run in {path} had its own {', '.join(record['overridden'])}, which no file "
                "can hold. Set it up again, and start it with init_guess='chkfile'."
            )
        mol = rebuilt_molecule(stored)
        mf = _CLASSES[record["class"]](mol, unrestricted=record["unrestricted"])
        mf = description.configured(mf, record, mf._stored_attributes())
        options = stored.settings["options"]
        changed = {
            n: options[n] for n in settings.STORED if n in options and options[n] != getattr(mf, n)
        }
        mf = mf._configured(stored.settings["method"], {}).set(**changed)
        mf._preset = {name: changed[name] for name in stored.settings["preset"] if name in changed}
        return mf.update_(path).set(chkfile=path, converged=stored.settings["converged"])
