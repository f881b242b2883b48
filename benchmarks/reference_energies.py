"""NEO energies against those of other programs.

The JSON file lists cases as {"name", "cls", "mol", "args", "energy" or "at_most", "tol"} and
optionally "gradient". XYZ paths in it are relative to the folder above its own.
"""

import argparse
import json
from pathlib import Path

from common import GRADIENT, header, row

from pyscf import neo_arh as neo

GRADIENT_TOLERANCE = 1e-5

if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("cases", type=Path)
    arguments.add_argument("--solver", choices=("arh", "trah"), default="arh")
    arguments.add_argument("--skip", nargs="*", default=[], help="names of cases")
    arguments.add_argument("--plain", action="store_true", help="one level, no minimum check")
    args = arguments.parse_args()
    header(
        "case", "error", "within", "iterations", "exact builds", "fitted builds", "gradient error"
    )
    failed = False
    for case in json.loads(args.cases.read_text())["cases"]:
        if case["name"] in args.skip:
            continue
        options = case["mol"]
        if options["atom"].endswith(".xyz"):
            options["atom"] = args.cases.resolve().parents[1] / options["atom"]
        mf = getattr(neo, case["cls"])(neo.M(verbose=0, **options), **case["args"])
        mf = getattr(mf, args.solver)().set(conv_tol_grad=GRADIENT)
        mf.run(**({"two_level": False, "verify_minimum": False} if args.plain else {}))
        error = mf.e_tot - (case["energy"] or case["at_most"])
        within = mf.converged and (abs(error) < case["tol"] if case["energy"] else error < 0)
        slope = (
            f"{abs(mf.Gradients().kernel() - case['gradient']).max():.0e}"
            if "gradient" in case
            else ""
        )
        row(
            case["name"],
            f"{error:.0e}",
            within,
            mf.cycles,
            mf.builds.exact,
            mf.builds.fitted,
            slope,
        )
        failed |= not within or float(slope or 0) > GRADIENT_TOLERANCE
    raise SystemExit(failed)
