"""Wall time of `.arh()` over that of PySCF's DIIS, both with their defaults, on easy jobs.

Each run has a process of its own, after a warm-up there. The ratio is the median of alternating
pairs. DIIS gets the best of three thread settings, or if it takes over ten seconds, OpenMP threads
and a serial BLAS. We get the default threads, and our minimum check is on.
"""

import json
import os
import resource
import subprocess
import sys
from statistics import geometric_mean, median
from time import perf_counter

import numpy as np
from common import case_molecule, header, mean_field, parser, read_cases, row

from pyscf import gto
from pyscf.data import nist

THREADS = (
    {"OPENBLAS_NUM_THREADS": "1"},
    {},
    {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
)
#: The pairs of runs for a job whose baseline takes less than so many seconds.
PAIRS = {3: 5, 60: 3}
TRIES_THREADS_BELOW = 10
QUICK = ("phenol, fitted HF", "OH, PBE")
FRAMES, FIRST_TIMED_FRAME, FEMTOSECONDS = 10, 6, 0.5
KELVIN = 300


def prepared(case, program):
    mf = mean_field(case["method"], case_molecule(gto.M, case)).set(**case.get("settings", {}))
    mf = mf.density_fit() if case.get("fitted") else mf
    mf = mf.PCM() if case.get("solvent") else mf
    return mf.arh() if program == "arh" else mf


def vibrating(mol):
    """A smooth path that needs no forces: random thermal modes from 200 to 3500 wavenumbers."""
    rng, count = np.random.default_rng(0), 3 * mol.natm - 6
    frequencies = np.linspace(200, 3500, count) / nist.HARTREE2WAVENUMBER
    modes = np.linalg.qr(rng.standard_normal((3 * mol.natm, count)))[0].T.reshape(count, -1, 3)
    modes /= np.sqrt(mol.atom_mass_list() * nist.AMU2AU)[:, None]
    amplitudes = np.sqrt(2 * KELVIN * nist.BOLTZMANN / nist.HARTREE2J) / frequencies
    phases, step = (
        rng.uniform(0, 2 * np.pi, count),
        FEMTOSECONDS * 1e-15 * nist.HARTREE2J / nist.HBAR,
    )
    for frame in range(FRAMES):
        shift = np.tensordot(amplitudes * np.sin(frequencies * step * frame + phases), modes, 1)
        yield mol.set_geom_((mol.atom_coords() + shift) * nist.BOHR, inplace=False)


def scf_times(mf, task):
    """The seconds of each SCF that counts, and the mean field after the last."""
    mf, seconds = (mf.as_scanner() if task in ("trajectory", "optimisation") else mf), []
    kernel = type(mf).kernel

    def timed(self, *args, **kwargs):
        started = perf_counter()
        energy = kernel(self, *args, **kwargs)
        seconds.append(perf_counter() - started)
        return energy

    mf.__class__ = type("Timed", (type(mf),), {"kernel": timed})
    if task == "trajectory":
        for mol in list(vibrating(mf.mol)):
            mf(mol)
        return seconds[FIRST_TIMED_FRAME - 1 :], mf
    if task == "optimisation":
        from pyscf.geomopt.geometric_solver import optimize

        optimize(gradients := mf.Gradients().as_scanner())
        return seconds, gradients.base
    return seconds, mf.run()


def measured(case, program):
    warm_up = {"atoms": ["F 0 0 0", "H 0 0 0.9"], "molecule": {"basis": "def2-svp"}}
    prepared(case | warm_up, program).run()
    seconds, mf = scf_times(prepared(case, program), case.get("task"))
    figures = {"seconds": sum(seconds), "energy": mf.e_tot, "converged": bool(mf.converged)}
    return figures | {"peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}


def in_process(name, program, threads):
    command = [sys.executable, __file__, "--one", program, "--jobs", name]
    done = subprocess.run(command, env=os.environ | threads, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{name}, {program}: {done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) | {"threads": threads}


def compared(name, most_pairs):
    trials = [in_process(name, "diis", THREADS[0])]
    if trials[0]["seconds"] < TRIES_THREADS_BELOW and most_pairs > 1:
        trials += [in_process(name, "diis", threads) for threads in THREADS[1:]]
    best = min(trials, key=lambda run: run["seconds"])
    count = min(
        max((n for limit, n in PAIRS.items() if best["seconds"] < limit), default=1), most_pairs
    )
    # The best of several trials is too lucky to be counted.
    pairs = [] if trials[1:] else [(best, in_process(name, "arh", {}))]
    while len(pairs) < count:
        pairs.append((in_process(name, "diis", best["threads"]), in_process(name, "arh", {})))
    ratio = median(ours["seconds"] / diis["seconds"] for diis, ours in pairs)
    diis, ours = pairs[-1]
    row(
        name + "*" * (not (ours["converged"] and diis["converged"])),
        f"{median(diis['seconds'] for diis, _ in pairs):.3g}",
        f"{ratio:.2f}",
        len(pairs),
        f"{ours['energy'] - diis['energy']:.0e}",
        f"{ours['peak']:.0f}",
    )
    return ratio


if __name__ == "__main__":
    cases = read_cases("everyday")
    arguments = parser(__doc__, quick="one pair of each of two short jobs")
    arguments.add_argument("--jobs", nargs="+", choices=cases, default=list(cases), metavar="NAME")
    arguments.add_argument("--pairs", type=int, default=max(PAIRS.values()), help="at most")
    arguments.add_argument("--one", choices=("arh", "diis"), help="run the first job once, here")
    args = arguments.parse_args()
    if args.one:
        print(json.dumps(measured(cases[args.jobs[0]], args.one)))
        raise SystemExit
    names, most_pairs = (QUICK, 1) if args.quick else (args.jobs, args.pairs)
    header("job", "DIIS s", "ratio", "pairs", "energy less DIIS's", "peak MB")
    ratios = {name: compared(name, most_pairs) for name in names}
    if single := [ratio for name, ratio in ratios.items() if "task" not in cases[name]]:
        row("geometric mean of the single points", "", f"{geometric_mean(single):.2f}", "", "", "")
