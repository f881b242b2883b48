"""Second-order SCF for PySCF, with classical or quantum nuclei.

Importing this package gives every PySCF mean field the methods `.arh()` and `.trah()`.
"""

from pyscf import scf as _scf

from .inputs.mole import M, Mole
from .inputs.text import InputError
from .surface import solver as _solver
from .surface.checkpoint import CheckpointError
from .surface.hf import HF
from .surface.ks import CDFT, KS
from .surface.loading import load
from .surface.minima import find_minima
from .surface.pictures import plot_history, write_cube, write_molden

__version__ = "0.1.0"
__all__ = [
    "CDFT",
    "HF",
    "KS",
    "CheckpointError",
    "InputError",
    "M",
    "Mole",
    "find_minima",
    "load",
    "plot_history",
    "write_cube",
    "write_molden",
]

_scf.hf.SCF.arh = _solver.arh
_scf.hf.SCF.trah = _solver.trah
