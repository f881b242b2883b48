"""Files and plots to look at: cubes and Molden files of the nuclei, convergence, spectra."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Sequence
from contextlib import redirect_stderr
from typing import Any, NamedTuple

import numpy as np

from pyscf import gto
from pyscf.tools import cubegen, molden

from ..integrals.resources import free_bytes, ranges
from ..optim.manifold import Array
from .analysis import Analysis, columns_of

#: A proton's density has fallen by ten orders of magnitude at this distance, in Bohr.
_MARGIN = 1.6
_POINTS_AT_ONCE = 20_000
_HIGHEST_IN_MOLDEN = 4


def _orbitals(mf: Analysis, atom: int | None) -> Any:
    if not isinstance(mf, Analysis) or not mf.mol.quantum_atoms:
        raise ValueError("This mean field has no quantum nuclei.")
    return mf._nuclear_orbitals()[:, columns_of(mf.mol, atom)]


def write_cube(
    mf: Analysis,
    path: Any,
    atom: int | None = None,
    orbital: bool = False,
    resolution: float = 0.07,
) -> None:
    """Write the density of all quantum nuclei, or the density or the orbital of one `atom`.

    The box holds just those nuclei. The `resolution`, in Bohr, is half a proton's width.
    """
    mol, orbitals = mf.mol, _orbitals(mf, atom)
    if orbital and orbitals.shape[1] != 1:
        raise ValueError("Name the atom whose orbital is wanted.")
    if not resolution > 0:
        raise ValueError(f"resolution is {resolution!r}; it must be positive.")
    centers = [center for k in columns_of(mol, atom) for center in mol._nuclei[k].centers]
    positions = mol.atom_coords()[centers]
    counts = np.ceil((np.ptp(positions, axis=0) + 2 * _MARGIN) / resolution).astype(int) + 1
    if 80.0 * counts.prod(dtype=float) > free_bytes(mf.max_memory):
        raise MemoryError(
            f"A cube of {counts} points exceeds max_memory; write one atom at a time."
        )
    extent = (counts - 1) * resolution
    origin = (positions.min(axis=0) + positions.max(axis=0) - extent) / 2
    cube = cubegen.Cube(mol, *counts, origin=origin, extent=extent)
    coords, basis = cube.get_coords(), mol.nuc_mol
    field = np.empty(len(coords))
    for span in ranges(len(coords), _POINTS_AT_ONCE):
        values = basis.eval_gto("GTOval", coords[span]) @ orbitals
        field[span] = values[:, 0] if orbital else (values**2).sum(axis=1)
    comment = "Nuclear orbital (1/Bohr^(3/2))" if orbital else "Nuclear density (1/Bohr^3)"
    cube.write(field.reshape(counts), os.fspath(path), comment=comment)


def write_molden(mf: Analysis, path: Any) -> None:
    """Write the occupied nuclear orbitals. The atoms that carry nuclear functions come first."""
    mol, orbitals = mf.mol, _orbitals(mf, None)
    carriers = [(center, nucleus.shells) for nucleus in mol._nuclei for center in nucleus.centers]
    if max(shell[0] for _, shells in carriers for shell in shells) > _HIGHEST_IN_MOLDEN:
        raise NotImplementedError("The Molden format ends at g functions; use write_cube.")
    order = [center for center, _ in carriers]
    order += [atom for atom in range(mol.natm) if atom not in order]
    labels = [f"{mol.atom_pure_symbol(atom)}{position}" for position, atom in enumerate(order)]
    frame = gto.Mole(unit="Bohr", cart=mol.cart, spin=None, verbose=0)
    frame.atom = list(zip(labels, mol.atom_coords()[order].tolist(), strict=True))
    frame.basis = {label: shells for label, (_, shells) in zip(labels, carriers, strict=False)}
    # PySCF warns on stderr of each atom without functions, which here is no mistake.
    with redirect_stderr(io.StringIO()):
        frame.build()
    header = io.StringIO()
    # With `ignore_h`, PySCF would build the molecule again, and warn.
    molden.header(frame, header, ignore_h=False)
    with open(path, "w", encoding="utf-8") as file:
        # Readers stumble over the heading of an atom that has no functions.
        file.write(re.sub(r"(?m)^\d+ 0\n\n", "", header.getvalue()))
        occupations = np.ones(orbitals.shape[1])
        molden.orbital_coeff(
            frame, file, orbitals, ene=mf.nuc_energy, occ=occupations, ignore_h=False
        )


def _new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib; install the extra 'plot'.") from error
    return pyplot.subplots(layout="constrained")[1]


def plot_history(runs: Any, ax: Any = None) -> Any:
    """Plot the gradient norm by iteration, and return the matplotlib axes.

    Args:
        runs: a mean field, a list of them, or a dict of them by label.
    """
    if not isinstance(runs, dict):
        listed = runs if isinstance(runs, Sequence) else [runs]
        runs = {f"{k + 1}: {type(mf).__name__}": mf for k, mf in enumerate(listed)}
    for label, mf in runs.items():
        if not getattr(mf, "history", None):
            raise ValueError(
                f"{label} has no history; it takes at least one iteration of this solver."
            )
    ax = ax or _new_axes()
    for label, mf in runs.items():
        cycles = np.arange(1, len(mf.history) + 1)
        norms = np.array([iteration.gradient_norm for iteration in mf.history])
        accepted = np.array([iteration.accepted for iteration in mf.history])
        [line] = ax.semilogy(cycles[accepted], norms[accepted], ".-", label=label)
        ax.semilogy(cycles[~accepted], norms[~accepted], "x", color=line.get_color())
    ax.set(xlabel="iteration (x: rejected step)", ylabel="gradient norm / Hartree")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


class Lines(NamedTuple):
    """A spectrum, with the unit of its positions, the name of its heights, and a line width."""

    positions: Array
    heights: Array
    unit: str
    quantity: str
    width: float


def plot_spectrum(
    result: Any, ax: Any = None, width: float | None = None, label: str | None = None
) -> Any:
    """Plot the lines of a TDDFT or Hessian object as Lorentzians, and return the matplotlib axes.

    Args:
        width: the full width at half height, in the unit of the axis.
    """
    if not hasattr(result, "_lines"):
        raise TypeError(
            f"plot_spectrum takes a NEO TDDFT, TDA or Hessian object, not {type(result).__name__}."
        )
    lines = result._lines()
    width = lines.width if width is None else width
    if not width > 0:
        raise ValueError(f"width is {width!r}; it must be positive.")
    if not len(lines.positions):
        raise ValueError("This spectrum has no lines.")
    near = np.add.outer(lines.positions, width * np.linspace(-3, 3, 61)).ravel()
    grid = np.union1d(near, np.linspace(near.min() - 3 * width, near.max() + 3 * width, 1000))
    curve = 1 / (1 + (2 * (grid[:, None] - lines.positions) / width) ** 2) @ lines.heights
    ax = ax or _new_axes()
    [line] = ax.plot(grid, curve, label=label)
    ax.vlines(lines.positions, 0, lines.heights, color=line.get_color(), linewidth=0.6)
    ax.set(xlabel=f"energy / {lines.unit}", ylabel=lines.quantity)
    if label:
        ax.legend()
    return ax
