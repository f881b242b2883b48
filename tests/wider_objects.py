"""One small mean field of each kind beyond real, molecular determinants."""

import numpy as np
from molecules import AMIDOGEN, HYDROGEN_CHAIN, coarse, complex_start, crystal, plain, points

from pyscf import dft, scf, sgx
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import scf as pbc_scf
from pyscf.x2c import dft as x2c_dft
from pyscf.x2c import x2c

ODD = "H 0 0 0; H 0.2 0.1 0.9; H 1.3 1.2 1.1"
IODIDE = "I 0 0 0; H 0.2 0.1 1.6"


def radical(**options):
    return plain(AMIDOGEN, spin=1, **options)


def started_complex(mf):
    return mf.set(init_guess=complex_start(mf))


def in_cell(method, mesh=(1, 1, 3), spin=0, **settings):
    """`spin` counts the unpaired electrons of each cell."""
    count = np.prod(mesh) if method.__name__.startswith("K") else 1
    cell = crystal(ODD, spin=int(count)) if spin else crystal()
    return (method(cell, points(cell, mesh)) if count > 1 else method(cell)).set(**settings)


GENERALISED = {
    "GHF": lambda: scf.GHF(radical()),
    "fitted GHF": lambda: scf.GHF(plain()).density_fit(),
    "symmetric GHF": lambda: scf.GHF(plain("Li 0 0 0; H 0 0 1.6", symmetry=True)),
    "collinear GKS": lambda: coarse(dft.GKS(plain(), "b3lyp")),
    "noncollinear GKS": lambda: coarse(
        dft.GKS(radical(basis="sto-3g"), "svwn").set(collinear="ncol")
    ),
    "X2C GHF": lambda: scf.GHF(plain()).x2c(),
    "X2C GKS": lambda: coarse(dft.GKS(plain(), "pbe").x2c()),
    "spinors": lambda: x2c.UHF(plain(basis="sto-3g")),
    "spinor KS": lambda: coarse(x2c_dft.UKS(plain(basis="sto-3g"), "svwn")),
    "spin-orbit ECP": lambda: scf.GHF(
        plain(IODIDE, basis={"I": "crenbl", "H": "sto-3g"}, ecp={"I": "crenbl"})
    ).set(with_soc=True),
}
COMPLEX = {
    "complex RHF": lambda: started_complex(scf.RHF(plain())),
    "complex fitted UHF": lambda: started_complex(scf.UHF(radical()).density_fit()),
    "complex ROHF": lambda: started_complex(scf.ROHF(radical())),
    "complex RKS": lambda: started_complex(coarse(dft.RKS(plain(), "tpssh"))),
    "complex UKS": lambda: started_complex(coarse(dft.UKS(radical(), "camb3lyp"))),
    "complex GKS": lambda: started_complex(coarse(dft.GKS(plain(), "pbe0"))),
}
PERIODIC = {
    "Gamma RHF": lambda: in_cell(pbc_scf.hf.RHF),
    "Gamma UKS": lambda: in_cell(pbc_dft.uks.UKS, spin=1, xc="pbe"),
    "Gamma ROHF": lambda: in_cell(pbc_scf.rohf.ROHF, spin=1),
    "Gamma ROKS": lambda: in_cell(pbc_dft.roks.ROKS, spin=1),
    "Gamma GHF": lambda: in_cell(pbc_scf.ghf.GHF),
    "one k-point RKS": lambda: in_cell(pbc_dft.rks.RKS, xc="pbe0", kpt=[0.1, 0.2, 0.3]),
    "KRHF": lambda: in_cell(pbc_scf.khf.KRHF),
    "KRHF without exxdiv": lambda: in_cell(pbc_scf.khf.KRHF, exxdiv=None),
    "KUHF, truncated": lambda: in_cell(pbc_scf.kuhf.KUHF, spin=1, exxdiv="vcut_sph"),
    "KROHF": lambda: in_cell(pbc_scf.krohf.KROHF, spin=1),
    "KGHF": lambda: in_cell(pbc_scf.kghf.KGHF, (1, 1, 2)),
    "Gaussian-fitted KRHF": lambda: in_cell(pbc_scf.khf.KRHF, (1, 1, 2)).density_fit(),
    "KRKS": lambda: in_cell(pbc_dft.krks.KRKS, xc="pbe"),
    "KRKS, range-separated": lambda: in_cell(pbc_dft.krks.KRKS, (1, 1, 2), xc="camb3lyp"),
    "KUKS": lambda: in_cell(pbc_dft.kuks.KUKS, spin=1, xc="pbe"),
    "KROKS": lambda: in_cell(pbc_dft.kroks.KROKS, (1, 1, 2), spin=1),
    "KGKS": lambda: in_cell(pbc_dft.kgks.KGKS, (1, 1, 2)),
}
FRACTIONAL = {
    "fractional RHF": lambda: scf.addons.frac_occ(scf.RHF(plain("C 0 0 0"))),
    "fractional UKS": lambda: scf.addons.frac_occ(
        coarse(dft.UKS(plain("O 0 0 0; H 0 0 1", spin=1)))
    ),
}
DETERMINANTS = GENERALISED | COMPLEX | PERIODIC | FRACTIONAL


def chain():
    return plain(HYDROGEN_CHAIN, spin=1)


#: Functions of the width.
SMEARED = {
    "RHF": lambda width: scf.RHF(chain()).smearing(width),
    "Gaussian UKS": lambda width: coarse(dft.UKS(chain(), "pbe")).smearing(3 * width, "gauss"),
    "fixed spin": lambda width: scf.UHF(chain()).smearing(width, fix_spin=True),
    "fixed potential": lambda width: (
        coarse(dft.RKS(chain(), "b3lyp")).density_fit().smearing(width, mu0=-0.15)
    ),
    "two potentials": lambda width: scf.UHF(chain()).smearing(width, mu0=(0, -0.2), fix_spin=True),
    "symmetric": lambda width: scf.RHF(plain("H 0 0 0; H 0 0 2", symmetry=True)).smearing(width),
    "complex": lambda width: started_complex(scf.UHF(chain())).smearing(width),
    "Gamma": lambda width: in_cell(pbc_dft.rks.RKS).smearing(width),
    "KRKS": lambda width: in_cell(pbc_dft.krks.KRKS, xc="pbe").smearing(width),
    "KUHF": lambda width: in_cell(pbc_scf.kuhf.KUHF, (1, 1, 2), spin=1).smearing(
        width, fix_spin=True
    ),
    "KGKS": lambda width: in_cell(pbc_dft.kgks.KGKS, (1, 1, 2)).smearing(width),
}
SEMINUMERICAL = {
    "RHF": lambda: sgx.sgx_fit(scf.RHF(plain())),
    "UKS": lambda: sgx.sgx_fit(coarse(dft.UKS(radical(), "pbe0")), pjs=True),
}
