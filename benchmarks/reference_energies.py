"""NEO energies against those of other programs.

The cases are in cases/reference_energies.json. Where the other program does not converge, a case
has an upper bound in the place of an energy. The exit status is 1 if any case disagrees.
"""

from common import GRADIENT, case_molecule, header, parser, read_cases, row

from pyscf import neo_arh as neo

CASES = read_cases("reference_energies")
QUICK_CASES = ("hcn_kiwi", "water_chronus", "h2_no_com", "h3o+", "hcn_epc17-2", "water_cneo")
GRADIENT_TOLERANCE = 1e-5


def prepared(case):
    return getattr(neo, case["method"])(case_molecule(neo.M, case), **case["settings"])


def error_and_agreement(energy, case):
    if "upper_bound" in case:
        return energy - case["upper_bound"], energy < case["upper_bound"]
    return energy - case["energy"], abs(energy - case["energy"]) < case["tolerance"]


if __name__ == "__main__":
    arguments = parser(__doc__, quick="six small cases, with every source among them")
    arguments.add_argument("--solver", choices=("arh", "trah"), default="arh")
    arguments.add_argument("--skip", nargs="+", choices=CASES, default=[], metavar="NAME")
    arguments.add_argument("--plain", action="store_true", help="one level, no minimum check")
    args = arguments.parse_args()
    header(
        "case", "error", "within", "iterations", "exact builds", "fitted builds", "gradient error"
    )
    failed = False
    for name in QUICK_CASES if args.quick else CASES:
        if name in args.skip:
            continue
        case = CASES[name]
        mf = getattr(prepared(case), args.solver)().set(conv_tol_grad=GRADIENT)
        mf.run(**({"two_level": False, "verify_minimum": False} if args.plain else {}))
        error, agrees = error_and_agreement(mf.e_tot, case)
        within = mf.converged and agrees
        slope = (
            f"{abs(mf.Gradients().kernel() - case['gradient']).max():.0e}"
            if "gradient" in case
            else ""
        )
        row(
            name,
            f"{error:.0e}",
            within,
            mf.cycles,
            mf.builds.exact,
            mf.builds.fitted,
            slope,
        )
        failed |= not within or float(slope or 0) > GRADIENT_TOLERANCE
    raise SystemExit(failed)
