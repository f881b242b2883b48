"""The water table and the figures of Feldmann, Baiardi and Reiher, arXiv:2210.10170.

Finished runs are kept, so an interrupted call continues where it stopped. Table cells give
iterations (for Newton: J/K builds, the paper's micro-iterations); * marks no convergence.
"""

import numpy as np
from common import (
    GRADIENT,
    WATER_CLUSTERS,
    Results,
    header,
    output_folder,
    parser,
    row,
    summary,
    water_cluster,
)
from paper_figures import draw_convergence, draw_hessian, draw_mixed

from pyscf import neo_arh as neo
from pyscf import scf

SOLVERS = {
    "GDM": lambda mf: mf.gdm(),
    "DIIS, alternating": lambda mf: mf.roothaan(alternating=True),
    "DIIS, simultaneous": lambda mf: mf.roothaan(),
    "Newton, published": lambda mf: mf.trah(published=True),
    "ARH, published": lambda mf: mf.arh(published=True),
    "ARH, default": lambda mf: mf.arh().set(two_level=False),
}
MIXED = {
    "Newton, published": {},
    "ARH, published": {},
    "Newton, no coupling": {"hessian_coupling": False},
    "ARH, no coupling": {"hessian_coupling": False},
    "ARH, exact protons": {"nuclear_hessian": "exact"},
    "ARH, exact electrons": {"electron_hessian": "exact"},
    "ARH, default": {},
}


class Paper:
    def __init__(self, args):
        self._args, self._folder = args, output_folder(args)
        self._results = Results(self._folder / "paper.json")
        self._classical = (None, None)

    def classical(self, name):
        """The converged ordinary SCF that the paper starts from, and does not count."""
        if self._classical[0] != name:
            self._classical = None, None
            mol = water_cluster(name, max_memory=self._args.max_memory)
            self._classical = name, scf.RHF(mol).arh().run(verify_minimum=False, two_level=False)
        return self._classical[1]

    def water(self, name, solver, nuc_basis="pb4-d", **options):
        def job():
            classical = self.classical(name)
            mf = SOLVERS[solver](neo.HF(classical.mol.copy().build(nuc_basis=nuc_basis)))
            mf.set(
                _eri=classical._eri, conv_tol_grad=GRADIENT, verify_minimum=False, max_cycle=1000
            )
            mf.set(**options).kernel(None if solver == "ARH, default" else classical.make_rdm1())
            return summary(mf) | {"norms": [h.gradient_norm for h in mf.history if h.accepted]}

        return self._results.get(f"{name} {solver} {nuc_basis} {options}", job)

    def water_table(self, names):
        header("solver", *names)
        runs = {name: {solver: self.water(name, solver) for solver in SOLVERS} for name in names}
        for solver in SOLVERS:
            row(solver, *(count(runs[name][solver], solver) for name in names))
        energies = [[run["energy"] for run in runs[name].values()] for name in names]
        row("energy", *(f"{min(values):.6f}" for values in energies))
        row("spread of the six", *(f"{np.ptp(values):.0e}" for values in energies))

    def from_core_guess(self, name, solver, **options):
        return self.water(name, solver, "pb4-f1", nuc_init_guess="core", **options)

    def convergence_figure(self):
        names = ("DIIS, alternating", "ARH, published", "Newton, published", "ARH, default")
        runs = {name: self.from_core_guess("h3o+", name) for name in names}
        draw_convergence(runs, self._folder / "convergence.png")

    def mixed_hessians(self):
        mixed = {
            label: self.from_core_guess(
                "h5o2+",
                label if label in SOLVERS else f"{label.split(',')[0]}, published",
                **options,
            )
            for label, options in MIXED.items()
        }
        header("Hessian for H5O2+", "iterations")
        for label, run in mixed.items():
            row(label, count(run, ""))
        draw_mixed(mixed, self._folder / "mixed_hessians.png")

    def hessian_figure(self):
        mf = neo.HF(water_cluster("h3o+")).run().arh(published=True)
        draw_hessian(mf.dense_hessian(), self._folder / "hessian.png")


def count(run, solver):
    number = run["exact"] + run["fitted"] if solver.startswith("Newton") else run["cycles"]
    return f"{number}{'*' * (not run['converged'])}"


if __name__ == "__main__":
    arguments = parser(__doc__, quick="the column and the two figures of H3O+")
    arguments.add_argument("--water", nargs="+", choices=WATER_CLUSTERS)
    arguments.add_argument("--max-memory", type=int, default=12000)
    args = arguments.parse_args()
    paper = Paper(args)
    paper.water_table(args.water or (WATER_CLUSTERS[:1] if args.quick else WATER_CLUSTERS))
    paper.convergence_figure()
    paper.hessian_figure()
    if not args.quick:
        paper.mixed_hessians()
