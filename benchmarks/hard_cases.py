"""Hard ordinary SCF problems: energy and J/K builds beside PySCF's own solvers.

The JSON file lists cases as {"name", "method", "mol", "settings", "lowest"} and optionally
"density_fit". Energies are in mHa above "lowest"; * marks a run that did not converge. The last
column is the lowest eigenvalue of PySCF's Hessian, made dense, at the result of .arh().
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
from common import GRADIENT, Results, counted, header, mean_field, parser, row, summary

from pyscf import gto, scf
from pyscf import neo_arh as neo
from pyscf.soscf import newton_ah

REACHED = 1e-5
MOST_RESTARTS = 10
#: Kohn-Sham products are slow, so beyond this size an iterative solver takes the dense one's place.
LARGEST_DENSE = {True: 200, False: 2000}


def prepared(case):
    mf = mean_field(case["method"], gto.M(verbose=0, **case["mol"])).set(**case["settings"])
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


def ours(case):
    mf = prepared(case).arh().run()
    return summary(mf) | {
        "builds": mf.builds.exact + mf.builds.fitted,
        "eigenvalue": pyscf_eigenvalue(mf),
    }


def search(case):
    # Grids make Kohn-Sham starts slow. These are the first two of the default sixteen.
    minima = neo.find_minima(prepared(case), **({"starts": 2} if "KS" in case["method"] else {}))
    return summary(minima[0]) | {"failures": len(minima.failures)}


def cell(run, lowest):
    text = f"{1e3 * (run['energy'] - lowest):.2f}".replace("-0.00", "0.00")
    return text + "*" * (not run["converged"]) + (f" ({run['builds']})" if "builds" in run else "")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("cases", type=Path)
    args = arguments.parse_args()
    results, columns = Results(args.output / "hard_cases.json"), {}
    header("case", "DIIS", "`.newton()`", "followed", "`.arh()`", "`find_minima`", "eigenvalue")
    for case in json.loads(args.cases.read_text())["cases"]:
        name, lowest = case["name"], case["lowest"]
        runs = results.get(f"{name} pyscf", partial(pyscf_runs, case))
        runs["arh"] = results.get(f"{name} arh", partial(ours, case))
        runs["search"] = results.get(f"{name} search", partial(search, case))
        row(name, *(cell(run, lowest) for run in runs.values()), f"{runs['arh']['eigenvalue']:.0e}")
        for key, run in runs.items():
            reached = run["converged"] and run["energy"] < lowest + REACHED
            columns[key] = columns.get(key, 0) + np.array([reached, run.get("builds", 0)])
    row("reached (builds)", *(f"{n} ({b})" if b else n for n, b in columns.values()), "")
