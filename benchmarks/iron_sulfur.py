"""The iron-sulfur clusters in UHF/def2-SVP: high spin by .arh(), low spin by find_minima."""

from functools import partial

from common import GRADIENT, Results, header, iron_cluster, output_folder, parser, row, summary

from pyscf import neo_arh as neo
from pyscf import scf


def high_spin(name, spin, args, **options):
    mol = iron_cluster(name, spin, max_memory=8000, verbose=args.verbose, **options)
    return summary(scf.UHF(mol).arh().run(conv_tol_grad=GRADIENT))


def low_spin(name, starts, args):
    mol = iron_cluster(name, 0, max_memory=8000, verbose=args.verbose)
    minima = neo.find_minima(scf.UHF(mol).set(conv_tol_grad=GRADIENT), starts=starts)
    return summary(minima[0]) | {"table": str(minima)}


JOBS = {
    "2Fe-high": partial(high_spin, "fe2s2", 10),
    "2Fe-low-2-starts": partial(low_spin, "fe2s2", 2),
    "4Fe-high": partial(high_spin, "fe4s4", 20),
    "4Fe-low-1-start": partial(low_spin, "fe4s4", 1),
}
QUICK_JOBS = {"2Fe-high-STO-3G": partial(high_spin, "fe2s2", 10, basis="sto-3g")}

if __name__ == "__main__":
    arguments = parser(__doc__, quick="high-spin [2Fe-2S] in STO-3G")
    arguments.add_argument("--jobs", nargs="+", choices=JOBS)
    arguments.add_argument("--verbose", type=int, default=0)
    args = arguments.parse_args()
    results = Results(output_folder(args) / "iron_sulfur.json")
    header("job", "energy", "converged", "iterations", "exact builds", "fitted builds")
    for job in args.jobs or (QUICK_JOBS if args.quick else JOBS):
        found = results.get(job, partial((JOBS | QUICK_JOBS)[job], args))
        row(
            job,
            f"{found['energy']:.6f}",
            *(found[k] for k in ("converged", "cycles", "exact", "fitted")),
        )
