"""Hard ordinary SCF problems: energy and J/K builds beside PySCF's own solvers.

The cases are in cases/hard_cases.json. Energies are in mHa above the lowest known one; * marks a
run that did not converge. The last column is the lowest eigenvalue of PySCF's Hessian, made dense,
at the result of .arh().
"""

from functools import partial

import numpy as np
import scipy.sparse.linalg
from common import (
    GRADIENT,
    Results,
    case_molecule,
    counted,
    header,
    mean_field,
    output_folder,
    parser,
    read_cases,
    row,
    summary,
)

from pyscf import gto, scf
from pyscf import neo_arh as neo
from pyscf.soscf import newton_ah

CASES = read_cases("hard_cases")
QUICK_CASES = ("h4_square", "h2_stretched", "o_atom_irreps", "c2_uhf")
COLUMNS = {
    "DIIS": "DIIS",
    "Newton": "`.newton()`",
    "followed": "followed",
    "arh": "`.arh()`",
    "search": "`find_minima`",
}
REACHED = 1e-5
MOST_RESTARTS = 10
#: Kohn-Sham products are slow, so beyond this size an iterative solver takes the dense one's place.
LARGEST_DENSE = {True: 200, False: 2000}


def prepared(case):
    mf = mean_field(case["method"], case_molecule(gto.M, case)).set(**case["settings"])
    if "irrep_nelec" in case["settings"]:
        mf.irrep_nelec = {k: v if np.isscalar(v) else tuple(v) for k, v in mf.irrep_nelec.items()}
    return mf.density_fit() if case.get("density_fit") else mf


def pyscf_runs(case):
    """DIIS, Newton, and that Newton run restarted along each instability that PySCF finds."""

    def outcome(mf, calls):
        return {"energy": mf.e_tot, "converged": bool(mf.converged), "builds": len(calls)}

    diis, newton = (prepared(case).set(conv_tol_grad=GRADIENT) for _ in range(2))
    calls = counted(diis)
    runs = {"DIIS": outcome(diis.run(max_cycle=100), calls)}
    calls = counted(newton)
    newton = newton.newton().run()
    runs["Newton"] = outcome(newton, calls)
    for _ in range(MOST_RESTARTS if newton.converged else 0):
        mo_coeff, _, stable, _ = newton.stability(return_status=True)
        if stable:
            break
        newton.kernel(mo_coeff, newton.mo_occ)
    return runs | {"followed": outcome(newton, calls)}


def pyscf_eigenvalue(mf):
    plain = mf.undo_arh()
    kind = (
        "uhf" if isinstance(mf, scf.uhf.UHF) else "rohf" if isinstance(mf, scf.rohf.ROHF) else "rhf"
    )
    gradient, half, diagonal = getattr(newton_ah, f"gen_g_hop_{kind}")(
        plain, mf.mo_coeff, mf.mo_occ
    )
    allowed = np.eye(gradient.size)[diagonal != 0]
    if len(allowed) <= LARGEST_DENSE[hasattr(mf, "xc")]:
        return 2 * np.linalg.eigvalsh([allowed @ half(unit) for unit in allowed])[0]
    start = np.random.default_rng(1).standard_normal((len(allowed), 1))
    weights = 1 / np.maximum(allowed @ diagonal, 0.05)[:, None]
    values, _ = scipy.sparse.linalg.lobpcg(
        lambda block: np.array([allowed @ half(x @ allowed) for x in block.T]).T,
        start * weights,
        M=lambda block: block * weights,
        largest=False,
        tol=2e-4,
        maxiter=200,
    )
    return 2 * values[0]


def with_builds(mf):
    return summary(mf) | {"builds": mf.builds.exact + mf.builds.fitted}


def ours(case):
    mf = prepared(case).arh().run()
    return with_builds(mf) | {"eigenvalue": pyscf_eigenvalue(mf)}


def search(case):
    # Grids make Kohn-Sham starts slow. These are the first two of the default sixteen.
    minima = neo.find_minima(prepared(case), **({"starts": 2} if "KS" in case["method"] else {}))
    return summary(minima[0]) | {"failures": len(minima.failures)}


def cell(run, lowest):
    text = f"{1e3 * (run['energy'] - lowest):.2f}".replace("-0.00", "0.00")
    return text + "*" * (not run["converged"]) + (f" ({run['builds']})" if "builds" in run else "")


def total(runs):
    """Of one solver's runs, by the name of the case."""
    reached = sum(
        run["converged"] and run["energy"] < CASES[name]["lowest_known_energy"] + REACHED
        for name, run in runs.items()
    )
    builds = sum(run.get("builds", 0) for run in runs.values())
    return f"{reached} ({builds})" if builds else reached


def arh_table(names):
    header("case", COLUMNS["arh"])
    runs = {}
    for name in names:
        runs[name] = with_builds(prepared(CASES[name]).arh().run())
        row(name, cell(runs[name], CASES[name]["lowest_known_energy"]))
    row("reached (builds)", total(runs))


def full_table(names, results):
    header("case", *COLUMNS.values(), "eigenvalue")
    table = {}
    for name in names:
        case = CASES[name]
        table[name] = runs = results.get(f"{name} pyscf", partial(pyscf_runs, case))
        runs["arh"] = results.get(f"{name} arh", partial(ours, case))
        runs["search"] = results.get(f"{name} search", partial(search, case))
        cells = [cell(runs[key], case["lowest_known_energy"]) for key in COLUMNS]
        row(name, *cells, f"{runs['arh']['eigenvalue']:.0e}")
    totals = [total({name: runs[key] for name, runs in table.items()}) for key in COLUMNS]
    row("reached (builds)", *totals, "")


if __name__ == "__main__":
    arguments = parser(__doc__, quick="four small cases")
    arguments.add_argument(
        "--cases", nargs="+", choices=CASES, metavar="NAME", help="any of: %(choices)s"
    )
    arguments.add_argument(
        "--only-arh", action="store_true", help="the column of .arh() alone, always run afresh"
    )
    args = arguments.parse_args()
    names = args.cases or (QUICK_CASES if args.quick else CASES)
    if args.only_arh:
        arh_table(names)
    else:
        full_table(names, Results(output_folder(args) / "hard_cases.json"))
