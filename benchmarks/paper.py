"""The tables and figures of Feldmann, Baiardi and Reiher, arXiv:2210.10170.

Finished runs are kept, so an interrupted call continues where it stopped. Table cells give
iterations (for Newton: J/K builds, the paper's micro-iterations); * marks no convergence.
"""

from functools import partial

import numpy as np
from common import (
    GRADIENT,
    WATER_CLUSTERS,
    Results,
    header,
    iron_cluster,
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
IRON_SOLVERS = {
    "ARH, published": lambda mf: mf.arh(published=True).set(start_noise=0.1),
    "ARH, default": lambda mf: mf.arh(),
    "Newton, published": lambda mf: mf.trah(published=True).set(
        start_noise=0.1, davidson_max_cycle=16
    ),
}
IRON_STATES = {
    "2Fe-high": ("fe2s2", 10),
    "2Fe-low": ("fe2s2", 0),
    "4Fe-high": ("fe4s4", 20),
    "4Fe-low": ("fe4s4", 0),
}


class Paper:
    def __init__(self, args):
        self._args, self._results = args, Results(args.output / "paper.json")
        self._classical = (None, None)

    def classical(self, name):
        """The converged ordinary SCF that the paper starts from, and does not count."""
        if self._classical[0] != name:
            self._classical = None, None
            mol = water_cluster(self._args.geometries, name, max_memory=self._args.max_memory)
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

    def iron(self, state, solver):
        mol = iron_cluster(
            self._args.geometries, *IRON_STATES[state], max_memory=self._args.max_memory
        )
        mf = scf.UHF(mol).set(init_guess="atom", conv_tol_grad=GRADIENT, verbose=self._args.verbose)
        if solver == "DIIS":
            mf = mf.density_fit().run(max_cycle=100)
            energy = mf.undo_df().energy_tot()
            return {"energy": energy, "converged": bool(mf.converged), "cycles": mf.cycles}
        # Steps on fitted integrals; the energy and the gradient at the end are exact.
        return summary(IRON_SOLVERS[solver](mf).run(two_level=True, max_cycle=1000))

    def iron_table(self, states, solvers):
        header("solver", *states)
        for solver in solvers:
            runs = [
                self._results.get(f"{s} {solver}", partial(self.iron, s, solver)) for s in states
            ]
            row(solver, *(f"{run['energy']:.6f} ({count(run, solver)})" for run in runs))

    def figures(self):
        folder, core = (
            self._args.output,
            partial(self.water, nuc_basis="pb4-f1", nuc_init_guess="core"),
        )
        names = ("DIIS, alternating", "ARH, published", "Newton, published", "ARH, default")
        draw_convergence({name: core("h3o+", name) for name in names}, folder / "convergence.png")
        mixed = {
            label: core(
                "h5o2+",
                label if label in SOLVERS else f"{label.split(',')[0]}, published",
                **options,
            )
            for label, options in MIXED.items()
        }
        header("Hessian for H5O2+", "iterations")
        for label, run in mixed.items():
            row(label, count(run, ""))
        draw_mixed(mixed, folder / "mixed_hessians.png")
        mf = neo.HF(water_cluster(self._args.geometries, "h3o+")).run().arh(published=True)
        draw_hessian(mf.dense_hessian(), folder / "hessian.png")


def count(run, solver):
    number = run["exact"] + run["fitted"] if solver.startswith("Newton") else run["cycles"]
    return f"{number}{'*' * (not run['converged'])}"


if __name__ == "__main__":
    arguments = parser(__doc__, geometries=True)
    arguments.add_argument("--quick", action="store_true", help="two clusters and the figures")
    arguments.add_argument("--water", nargs="*", choices=WATER_CLUSTERS, default=WATER_CLUSTERS)
    arguments.add_argument("--iron", nargs="*", choices=IRON_STATES, default=list(IRON_STATES))
    arguments.add_argument(
        "--iron-solvers",
        nargs="+",
        choices=[*IRON_SOLVERS, "DIIS"],
        default=[*IRON_SOLVERS, "DIIS"],
    )
    arguments.add_argument("--max-memory", type=int, default=12000)
    arguments.add_argument("--verbose", type=int, default=0)
    args = arguments.parse_args()
    paper = Paper(args)
    if args.water:
        paper.water_table(args.water[:2] if args.quick else args.water)
        paper.figures()
    if args.iron and not args.quick:
        paper.iron_table(args.iron, args.iron_solvers)
