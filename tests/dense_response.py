"""NEO-TDHF and NEO-MP2 from whole tensors of integrals, for distinguishable nuclei."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from pyscf import gto


class Particles(NamedTuple):
    basis: gto.Mole
    charge: int
    occupied: np.ndarray
    virtual: np.ndarray
    gaps: np.ndarray


def coulomb(first, second):
    a, b = first.nbas, first.nbas + second.nbas
    return gto.conc_mol(first, second).intor("int2e", shls_slice=(0, a, 0, a, a, b, a, b))


def species(mf):
    """Each spin of the electrons, and each nucleus with the orbitals of its own Fock matrix."""
    mol, nuclei = mf.mol, mf.mol.nuc_mol
    arrays = mf.mo_coeff, mf.mo_occ, mf.mo_energy
    sets = zip(*arrays, strict=True) if mf.unrestricted else [arrays] * 2
    found = [
        Particles(mol, -1, c[:, n > 0], c[:, n == 0], e[n == 0] - e[n > 0, None])
        for c, n, e in sets
    ]
    electrons = sum(own.occupied @ own.occupied.T for own in found)
    potential = -np.tensordot(electrons, coulomb(mol, nuclei))
    for atom in set(range(mol.natm)) - set(mol.quantum_atoms):
        with nuclei.with_rinv_origin(mol.atom_coord(atom)):
            potential += mol.atom_charge(atom) * nuclei.intor("int1e_rinv")
    for k, atom in enumerate(mol.quantum_atoms):
        others = mf.make_nuc_rdm1() - mf.make_nuc_rdm1(atom)
        fock = (
            potential
            + np.tensordot(others, nuclei.intor("int2e"))
            + nuclei.intor("int1e_kin") / mol._nuclei[k].mass
        )
        own = slice(*nuclei.aoslice_by_atom()[k, 2:])
        levels, orbitals = scipy.linalg.eigh(fock[own, own], nuclei.intor("int1e_ovlp")[own, own])
        orbitals = np.eye(nuclei.nao)[:, own] @ orbitals
        found.append(
            Particles(nuclei, 1, orbitals[:, :1], orbitals[:, 1:], (levels[1:] - levels[0])[None])
        )
    return found


def transformed(one, other, *orbitals):
    tensor = one.charge * other.charge * coulomb(one.basis, other.basis)
    return np.einsum("pqrs,pi,qj,rk,sl->ijkl", tensor, *orbitals, optimize=True)


def direct(one, other):
    return transformed(one, other, one.occupied, one.virtual, other.occupied, other.virtual)


def response(mf):
    """A, B, and the dipoles of all single excitations, singlets and triplets alike."""
    every, a, b, dipoles = species(mf), [], [], []
    for one in every:
        blocks = [direct(one, other) for other in every]
        square = (one.gaps.size, -1)
        a.append([own.reshape(square).copy() for own in blocks])
        b.append([own.reshape(square).copy() for own in blocks])
        k, exchange = (
            len(a) - 1,
            transformed(one, one, one.occupied, one.occupied, one.virtual, one.virtual),
        )
        is_electron = one.charge < 0
        a[k][k] = np.diag(one.gaps.ravel()) + is_electron * (
            a[k][k] - exchange.swapaxes(1, 2).reshape(square)
        )
        b[k][k] = is_electron * (b[k][k] - blocks[k].swapaxes(1, 3).reshape(square))
        dipoles.append(
            one.charge * (one.occupied.T @ one.basis.intor("int1e_r") @ one.virtual).reshape(3, -1)
        )
    return np.block(a), np.block(b), np.hstack(dipoles)


def correlation(mf):
    """By the sum of the two charges."""
    every, parts = species(mf), {-2: 0.0, 0: 0.0, 2: 0.0}
    for one in every:
        for other in every:
            if one is not other or one.charge < 0:
                integrals = direct(one, other)
                squares = integrals * (
                    integrals - integrals.swapaxes(1, 3) if one is other else integrals
                )
                parts[one.charge + other.charge] -= (
                    np.sum(squares / np.add.outer(one.gaps, other.gaps)) / 2
                )
    return parts
