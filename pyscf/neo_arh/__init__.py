"""Second-order SCF for PySCF, with classical or quantum nuclei.

Importing this package gives every PySCF mean field the methods `.arh()` and `.trah()`.
"""

from pyscf import scf as _scf

from .methods import mixin as _mixin
from .methods import wrapping as _wrapping
from .methods.ase_bridge import to_ase
from .methods.excite import excite
from .methods.hf import HF
from .methods.ks import CDFT, KS
from .methods.loading import load
from .molecule.mole import M, Mole
from .molecule.text import InputError
from .properties.pictures import plot_history, plot_spectrum, write_cube, write_molden
from .search.minima import find_minima
from .storage.checkpoint import CheckpointError

__version__ = "0.2.0"
__all__ = [
    "CDFT",
    "HF",
    "KS",
    "CheckpointError",
    "InputError",
    "M",
    "Mole",
    "excite",
    "find_minima",
    "load",
    "plot_history",
    "plot_spectrum",
    "to_ase",
    "write_cube",
    "write_molden",
]

_scf.hf.SCF.arh = _mixin.arh
_scf.hf.SCF.trah = _mixin.trah
_wrapping.name_unequal_lengths()
