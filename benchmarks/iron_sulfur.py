"""The iron-sulfur clusters in UHF/def2-SVP: high spin by .arh(), low spin by find_minima."""

from functools import partial

from common import GRADIENT, Results, header, iron_cluster, parser, row, summary

from pyscf import neo_arh as neo
from pyscf import scf


def high_spin(name, spin, args):
    mol = iron_cluster(args.geometries, name, spin, max_memory=8000, verbose=args.verbose)
    return summary(scf.UHF(mol).arh().run(conv_tol_grad=GRADIENT))


def low_spin(name, starts, args):
    mol = iron_cluster(args.geometries, name, 0, max_memory=8000, verbose=args.verbose)
    minima = neo.find_minima(scf.UHF(mol).set(conv_tol_grad=GRADIENT), starts=starts)
    return summary(minima[0]) | {"table": str(minima)}


JOBS = {
    "2Fe-high": partial(high_spin, "fe2s2", 10),
    "2Fe-low-2-starts": partial(low_spin, "fe2s2", 2),
    "4Fe-high": partial(high_spin, "fe4s4", 20),
    "4Fe-low-1-start": partial(low_spin, "fe4s4", 1),
}

if __name__ == "__main__":
    arguments = parser(__doc__, geometries=True)
    arguments.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    arguments.add_argument("--verbose", type=int, default=0)
    args = arguments.parse_args()
    results = Results(args.output / "iron_sulfur.json")
    header("job", "energy", "converged", "iterations", "exact builds", "fitted builds")
    for job in args.jobs:
        found = results.get(job, partial(JOBS[job], args))
        row(
            job,
            f"{found['energy']:.6f}",
            *(found[k] for k in ("converged", "cycles", "exact", "fitted")),
        )
