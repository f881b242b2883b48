"""Nuclear-electronic orbital density functional theory, free and constrained."""

from __future__ import annotations

from typing import Any

from pyscf import dft
from pyscf.lib import logger

from ..energy.correlation import FUNCTIONALS
from ..optim.manifold import Array
from .frequencies import Hessian
from .hf import HF


class KS(HF):
    """Kohn-Sham electrons with quantum nuclei.

    Attributes:
        xc: any PySCF functional.
        epc: electron-proton correlation: '17-1', '17-2', '18-1', '18-2' or None.
    """

    _keys = {"epc"}
    _electron_classes = dft.rks.RKS, dft.uks.UKS

    def __init__(
        self,
        mol: Any,
        xc: str = "LDA,VWN",
        epc: str | None = None,
        unrestricted: bool | None = None,
    ) -> None:
        super().__init__(mol, unrestricted)
        self.xc, self.epc = xc, epc
        self._correlation()

    def _correlation(self) -> str | None:
        name = str(self.epc).lower().removeprefix("epc").lstrip("-_")
        if not self.epc or name == "none":
            return None
        if name not in FUNCTIONALS:
            raise ValueError(f"epc is {self.epc!r}; choose from {', '.join(FUNCTIONALS)} or None.")
        return name

    def dump_flags(self, verbose: Any = None) -> Any:
        super().dump_flags(verbose)
        logger.new_logger(self, verbose).info("epc = %s", self._correlation())
        return self


class CDFT(KS):
    """Constrained NEO: each nucleus is distinguishable, with its mean position at its centre.

    `xc='hf'` gives constrained Hartree-Fock.

    Attributes:
        multipliers: for each of `mol.quantum_atoms`, the f of the term f.(r - R) in its Fock
            operator, in Hartree/Bohr.
    """

    _keys = {"multipliers"}
    _pinned = True
    multipliers: Array | None = None

    def _position_hessian(self) -> Hessian:
        return Hessian(self)
