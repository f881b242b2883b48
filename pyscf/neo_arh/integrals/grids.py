"""PySCF's molecular grids, built without its slow sort."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyscf.dft import gen_grid


def built(grids: Any) -> Any:
    """The same points and weights, grouped in the same kind of boxes."""
    mol = grids.mol
    grids.build(sort_grids=False)
    low = mol.atom_coords().min(axis=0) - gen_grid.GROUP_BOUNDARY_PENALTY
    high = mol.atom_coords().max(axis=0) + gen_grid.GROUP_BOUNDARY_PENALTY
    boxes = ((np.clip(grids.coords, low, high) - low) / gen_grid.GROUP_BOX_SIZE).astype(int).T
    # The padding belongs to no atom, and stays at the end.
    keys = np.vstack([grids.atm_idx < 0, boxes])
    order = np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1).argsort(kind="stable")
    for name in ("coords", "weights", "atm_idx", "quadrature_weights"):
        setattr(grids, name, getattr(grids, name)[order])
    grids.non0tab = grids.screen_index = grids.make_mask(mol, grids.coords)
    return grids
