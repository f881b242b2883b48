"""Molecules that DIIS converges without trouble: do we need more builds than it does?"""

from common import GRADIENT, counted, header, mean_field, parser, row

from pyscf import gto

WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"
AMMONIA = "N 0 0 0.11; H 0 0.94 -0.27; H 0.81 -0.47 -0.27; H -0.81 -0.47 -0.27"
ETHENE = "C 0 0 0.67; C 0 0 -0.67; H 0 0.92 1.23; H 0 -0.92 1.23; H 0 0.92 -1.23; H 0 -0.92 -1.23"
METHANAL = "C 0 0 -0.53; O 0 0 0.68; H 0 0.94 -1.12; H 0 -0.94 -1.12"
METHYL = "C 0 0 0; H 1.08 0 0; H -0.54 0.935 0; H -0.54 -0.935 0"
METHYLENE = "C 0 0 0.11; H 0 0.99 -0.33; H 0 -0.99 -0.33"
CASES = [
    ("H2O", WATER, 0, "RHF", None),
    ("NH3", AMMONIA, 0, "RHF", None),
    ("C2H4", ETHENE, 0, "RHF", None),
    ("HCl", "H 0 0 0; Cl 0 0 1.27", 0, "RHF", None),
    ("CH3", METHYL, 1, "UHF", None),
    ("CH2", METHYLENE, 2, "ROHF", None),
    ("H2CO", METHANAL, 0, "RKS", "b3lyp"),
    ("N2", "N 0 0 0; N 0 0 1.1", 0, "RKS", "pbe"),
    ("LiF", "Li 0 0 0; F 0 0 1.56", 0, "RKS", "tpss"),
    ("CO2", "C 0 0 0; O 0 0 1.16; O 0 0 -1.16", 0, "RKS", "cam-b3lyp"),
    ("O2", "O 0 0 0; O 0 0 1.21", 2, "UKS", "pbe0"),
    ("NH2", "N 0 0 0.14; H 0 0.8 -0.5; H 0 -0.8 -0.5", 1, "UKS", "svwn"),
]
QUICK_CASES = ("H2O", "CH3", "CH2", "N2", "NH2")


def prepared(atom, spin, method, xc):
    mf = mean_field(method, gto.M(atom=atom, spin=spin, basis="def2-svp", verbose=0))
    return mf.set(conv_tol_grad=GRADIENT, **({"xc": xc} if xc else {}))


if __name__ == "__main__":
    import pyscf.neo_arh  # noqa: F401

    args = parser(__doc__, quick="one molecule for each method").parse_args()
    header("molecule", "method", "DIIS builds", "our builds", "energy difference")
    totals = [0, 0]
    for name, *case in CASES:
        if args.quick and name not in QUICK_CASES:
            continue
        diis = prepared(*case)
        calls = counted(diis)
        ours = prepared(*case).arh().run(verify_minimum=False)
        difference = ours.e_tot - diis.kernel()
        builds = len(calls), ours.builds.exact + ours.builds.fitted
        totals = [total + count for total, count in zip(totals, builds, strict=True)]
        row(name, case[3] or case[2], *builds, f"{difference:.0e}")
    row("total", "", *totals, "")
