"""Second-order SCF for PySCF, with classical or quantum nuclei.

Importing this package gives every PySCF mean field the methods `.arh()` and `.trah()`.
"""

from pyscf import scf as _scf

from .inputs.mole import M, Mole
from .inputs.text import InputError
from .surface import solver as _solver
from .surface.checkpoint import CheckpointError
from .surface.hf import HF

__version__ = "0.1.0"
__all__ = ["HF", "CheckpointError", "InputError", "M", "Mole"]

_scf.hf.SCF.arh = _solver.arh
_scf.hf.SCF.trah = _solver.trah
