"""The checkpoint file; docs/checkpoints.md gives the format.

A new version is made in memory, written beside the old one and renamed over it, so the file is
whole at every moment. Reading takes arrays and JSON, and never evaluates text.
"""

from __future__ import annotations

import io
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..optim.manifold import Array

FORMAT_VERSION = 1
KEY = "neo_arh"
ELECTRONIC_RESULTS = ("e_tot", "mo_energy", "mo_occ", "mo_coeff")
NUCLEAR_RESULTS = ("nuc_coeff", "nuc_energy", "multipliers")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class CheckpointError(RuntimeError):
    """A checkpoint that cannot be read or written; the message names the cause."""


class Checkpoint(NamedTuple):
    """The contents of a file.

    Attributes:
        mol: the JSON record of PySCF's `Mole.dumps`.
        settings: None in a file that PySCF wrote.
    """

    mol: dict[str, Any]
    results: dict[str, Any]
    settings: dict[str, Any] | None


def is_blank(path: str) -> bool:
    return not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path))


@contextmanager
def _opened(path: str) -> Iterator[h5py.File]:
    try:
        with open(path, "rb") as raw:
            signature = raw.read(len(_SIGNATURE))
    except OSError as error:
        raise CheckpointError(f"Cannot read the checkpoint {path}: {error.strerror}.") from error
    if not signature:
        raise CheckpointError(f"The checkpoint {path} is empty.")
    if not _SIGNATURE.startswith(signature):
        raise CheckpointError(f"{path} is not a checkpoint: it is no HDF5 file.")
    try:
        with h5py.File(path, "r") as file:
            version = int(file[KEY]["version"][()]) if KEY in file else FORMAT_VERSION
            if version > FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
                    "this release knows; upgrade pyscf.neo_arh."
                )
            yield file
    except CheckpointError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise CheckpointError(f"The checkpoint {path} is truncated or damaged: {error}") from error


def _array(group: h5py.Group, name: str) -> Array:
    """PySCF stores a tuple of arrays as a group."""
    if name in group:
        array = np.asarray(group[name][()])
    else:
        items = group[f"{name}__from_list__"]
        array = np.array([items[key][()] for key in sorted(items)])
    if array.dtype.kind not in "fi" or not np.isfinite(array).all():
        raise ValueError(f"{name} does not hold real, finite numbers")
    return array


def read(path: str) -> Checkpoint:
    with _opened(path) as file:
        if "mol" not in file or "scf" not in file:
            raise CheckpointError(f"{path} is not an SCF checkpoint: it has no 'mol' or no 'scf'.")
        results: dict[str, Any] = {name: _array(file["scf"], name) for name in ELECTRONIC_RESULTS}
        results["e_tot"] = float(results["e_tot"])
        mol = dict(json.loads(file["mol"][()]))
        own = file.get(KEY)
        # PySCF leaves our group in place when it writes another calculation to the file.
        if own is None or own["e_tot"][()] != results["e_tot"]:
            return Checkpoint(mol, results, None)
        results |= {name: _array(own, name) for name in NUCLEAR_RESULTS if name in own}
        return Checkpoint(mol, results, dict(json.loads(own["settings"][()])))


def check_writable(path: str) -> None:
    """Raise if writing would fail, or would destroy a file that is no checkpoint of ours."""
    if not is_blank(path):
        with _opened(path):
            pass
    folder = os.path.dirname(os.path.realpath(path))
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise CheckpointError(
            f"Cannot write the checkpoint {path}: {folder} is no writable folder."
        )
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise CheckpointError(f"Cannot write the checkpoint {path}: it is read-only.")


def write(
    path: str, mol: str, results: dict[str, Any], settings: dict[str, Any], durable: bool
) -> None:
    """Replace our three keys and keep all others. If `durable`, wait for the disk."""
    path, image = os.path.realpath(path), io.BytesIO()
    with h5py.File(image, "w") as file:
        if not is_blank(path):
            _copy_foreign_keys(path, file)
        file["mol"] = mol
        electrons, own = file.create_group("scf"), file.create_group(KEY)
        for name in ELECTRONIC_RESULTS:
            electrons[name] = np.asarray(results[name])
        own["version"], own["e_tot"] = FORMAT_VERSION, results["e_tot"]
        own["settings"] = json.dumps(settings, default=lambda value: value.tolist())
        for name in NUCLEAR_RESULTS:
            if results.get(name) is not None:
                own[name] = results[name]
    _replace(path, image.getbuffer(), durable)


def _copy_foreign_keys(path: str, new: h5py.File) -> None:
    with h5py.File(path, "r") as old:
        new.attrs.update(old.attrs)
        for key in set(old) - {"mol", "scf", KEY}:
            link = old.get(key, getlink=True)
            if isinstance(link, h5py.HardLink):
                old.copy(key, new)
            else:
                new[key] = link


def _replace(path: str, content: memoryview, durable: bool) -> None:
    partial = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(partial, "xb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if os.path.exists(path):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)
