"""A NEO mean field as JSON and back: all that a checkpoint needs to rebuild it."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from typing import Any

from pyscf import df, gto, scf
from pyscf.dft import gen_grid, radi
from pyscf.lib.exceptions import BasisNotFoundError

from ..energy import private_api
from ..inputs.mole import M, Mole, Nucleus
from .checkpoint import Checkpoint
from .restart import molecule_input, numbers

_FUNCTIONAL = ("xc", "epc", "nlc", "omega", "small_rho_cutoff")
_GENERAL = ("disp", "nuc_init_guess", "direct_scf", "direct_scf_tol", "diis_space")
_GRID_FUNCTIONS = ("prune", "radi_method", "becke_scheme", "radii_adjust")
_KNOWN_FUNCTIONS = {
    name: function
    for module in (gen_grid, radi)
    for name, function in vars(module).items()
    if getattr(function, "__module__", None) == module.__name__
}
_HAMILTONIAN = (
    "get_hcore",
    "get_ovlp",
    "get_jk",
    "get_veff",
    "energy_nuc",
    "energy_elec",
)


def described(mf: Any) -> dict[str, Any]:
    mol, is_dft = mf.mol, isinstance(mf, scf.hf.KohnShamDFT)
    record = {
        "class": "CDFT" if mf._pinned else "KS" if is_dft else "HF",
        "unrestricted": mf.unrestricted,
        "nelec": getattr(mf, "nelec", None),
        "nelectron": mol.nelectron,
        "coulomb_omega": mol.omega,
        "nuclei": mol._nuclei,
        "attributes": {name: getattr(mf, name) for name in _GENERAL + _FUNCTIONAL * is_dft},
        "overridden": [name for name in _HAMILTONIAN if _is_overridden(mf, name)],
    }
    if is_dft and private_api.has_own_functional(mf):
        record["overridden"].append("functional")
    for name in ("grids", "nlcgrids") * is_dft:
        grids = getattr(mf, name)
        functions = {key: getattr(grids, key) for key in _GRID_FUNCTIONS}
        names = {key: getattr(f, "__name__", None) for key, f in functions.items()}
        if any(_KNOWN_FUNCTIONS.get(names[key] or "") is not f for key, f in functions.items()):
            record["overridden"].append(name)
        record[name] = {"level": grids.level, "atom_grid": grids.atom_grid, "functions": names}
    if getattr(mf, "with_df", None):
        auxiliary = mf.with_df.auxmol or df.make_auxmol(mol, mf.with_df.auxbasis)
        record["fitting"] = {
            "basis": private_api.parsed_input(auxiliary)["basis"],
            "only_dfj": bool(mf.only_dfj),
        }
    return record


def _is_overridden(mf: Any, name: str) -> bool:
    return name in vars(mf) or not getattr(mf, name).__module__.startswith("pyscf.")


def _own_record(stored: Checkpoint) -> dict[str, Any]:
    assert stored.settings is not None
    return stored.settings["neo"]


def stored_nuclei(stored: Checkpoint) -> list[Nucleus]:
    return [
        Nucleus([int(k) for k in centers], float(mass), int(charge), numbers(shells))
        for centers, mass, charge, shells in _own_record(stored)["nuclei"]
    ]


def _by_atom(table: Any) -> Any:
    """JSON has turned the keys that were atom numbers into text."""
    if not isinstance(table, dict):
        return table
    return {int(key) if key.isdigit() else key: value for key, value in table.items()}


def rebuilt_molecule(stored: Checkpoint) -> Mole:
    nuclei, record, own = stored_nuclei(stored), stored.mol, _own_record(stored)
    mol = M(
        **molecule_input(stored),
        nucprop=_by_atom(record.get("nucprop", {})),
        nucmod=_by_atom(record.get("nucmod", {})),
        quantum_nuc=[nucleus.centers[0] for nucleus in nuclei],
        nuc_basis={nucleus.centers[0]: nucleus.shells for nucleus in nuclei},
        nuc_centers={n.centers[0]: n.centers[1:] for n in nuclei if n.centers[1:]},
        nuc_spin=record.get("nuc_spin"),
        remove_com=bool(record.get("remove_com")),
    )
    # Geometries that the user gives later are in the unit of the original.
    mol.unit = record.get("unit", gto.Mole.unit)
    [(_, (bohr, _, _))] = gto.format_atom([("H", (1, 0, 0))], unit=mol.unit)
    mol.atom = [(symbol, [x / bohr for x in position]) for symbol, position in mol.atom]
    mol.omega = own["coulomb_omega"]
    if mol.nelectron != own["nelectron"]:
        mol.nelectron = own["nelectron"]
    mol.verbose = int(record.get("verbose", gto.Mole.verbose))
    # The name finds the auxiliary basis. One without line breaks is looked up, never parsed.
    name = re.fullmatch(r"'([\w\-+*(),]+)'", record["basis"])
    if name and not os.path.exists(name[1]):
        with suppress(BasisNotFoundError, KeyError):
            if mol.format_basis(dict.fromkeys(mol.basis, name[1])) == mol.basis:
                mol.basis = name[1]
    return mol


def configured(mf: Any, record: dict[str, Any]) -> Any:
    """`mf` with the attributes, grids and fitting that `record` describes."""
    for name in _GENERAL + _FUNCTIONAL:
        if record["attributes"].get(name) not in (None, getattr(mf, name, None)):
            setattr(mf, name, record["attributes"][name])
    if record["nelec"] and tuple(record["nelec"]) != mf.nelec:
        mf.nelec = tuple(record["nelec"])
    for name in {"grids", "nlcgrids"} & set(record):
        grids, own = getattr(mf, name), record[name]
        grids.level, grids.atom_grid = own["level"], own["atom_grid"]
        for key in _GRID_FUNCTIONS:
            setattr(grids, key, own["functions"][key] and _KNOWN_FUNCTIONS[own["functions"][key]])
    if fitting := record.get("fitting"):
        basis = {symbol: numbers(shells) for symbol, shells in fitting["basis"].items()}
        return mf.density_fit(basis, only_dfj=fitting["only_dfj"])
    return mf
