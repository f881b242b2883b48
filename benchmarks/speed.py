"""Wall time as a ratio to baselines from the same call, with builds, memory and phases.

Each calculation has a process of its own. We run with the default threads. A baseline that takes
seconds gets the best of three thread settings; a longer one, which is all integrals, gets
OpenMP threads and a serial BLAS. Runs of under a minute are repeated in turns, so that a busy spell
of the machine hits all alike, and each ratio is the median over those rounds.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import NamedTuple

from common import geometry, header, output_folder, parser, row

PHASES = ("exact J/K", "fitted J/K", "nuclear")
SERIAL_BLAS = {"OPENBLAS_NUM_THREADS": "1"}
OTHER_THREADS = ({}, {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"})
SHORT = 10
#: The rounds for a job whose baseline takes less than so many seconds.
ROUNDS = {0.3: 11, 2: 7, 60: 3}


class Job(NamedTuple):
    method: str
    geometry: str
    basis: str = "def2-tzvp"
    max_memory: int = 4000
    charge: int = 1
    spin: int = 0


JOBS = {
    **{name: Job("NEO-HF", name) for name in ("h3o+", "h5o2+", "h9o4+", "h11o5+", "h13o6+")},
    "h43o21+": Job("NEO-HF", "h43o21+", "def2-svp", 8000),
    "h13o6+ RHF": Job("RHF", "h13o6+"),
    "h9o4+ B3LYP": Job("NEO-B3LYP", "h9o4+"),
    "fe2s2": Job("UHF", "fe2s2", "def2-svp", charge=-2, spin=10),
}
QUICK_JOBS = ("h3o+", "h5o2+")
#: One basis for all sizes, to compare the growth of the nuclear and the electronic terms.
SERIES = {5: "h5o2+", 13: "h13o6+", 43: "h43o21+"}


class Bench:
    def __init__(self, args):
        self._args, self._baselines = args, {}

    def once(self, program, job, threads=None, options=None, recompute=False):
        molecule = job._asdict() | {"atom": geometry(job.geometry)}
        del molecule["method"], molecule["geometry"]
        python = self._args.fork if program == "fork" else sys.executable
        request = json.dumps([program, job.method, molecule, options or {}, recompute])
        command = [python, Path(__file__).with_name("timed_job.py"), request]
        output = subprocess.check_output(command, env=os.environ | (threads or {}), text=True)
        return json.loads(output.splitlines()[-1]) | {"program": program, "threads": threads}

    def with_best_threads(self, program, job):
        runs = [self.once(program, job, SERIAL_BLAS)]
        if self._args.quick:
            return runs[0]
        if runs[0]["seconds"] < SHORT:
            runs += [self.once(program, job, threads) for threads in OTHER_THREADS]
        if runs[0]["seconds"] < SHORT / 5:
            runs += [self.once(program, job, run["threads"]) for run in runs]
        return min(runs, key=lambda run: run["seconds"])

    def baseline(self, program, job):
        # To PySCF, the NEO job and the ordinary one on the same molecule are the same.
        key = program, job._replace(method=job.method.replace("NEO-HF", "RHF"))
        if key not in self._baselines:
            self._baselines[key] = self.with_best_threads(program, job)
        return self._baselines[key]

    def measure(self, job):
        runs = {"ours": self.once("ours", job, recompute=True)}
        if job.spin:
            runs["base"] = self.baseline("build", job)
        else:
            runs["base"] = self.baseline("diis", job)
            if runs["base"]["seconds"] < self._args.all_baselines_below:
                runs["newton"] = self.baseline("newton", job)
                if self._args.fork and job.method == "NEO-HF":
                    runs["fork"] = self.baseline("fork", job)
        seconds = runs["base"]["seconds"]
        count = max((n for limit, n in ROUNDS.items() if seconds < limit), default=1)
        # A baseline that is the best of several trials is too lucky to be counted.
        rounds = [runs] if self._args.quick or job.spin or seconds >= SHORT else []
        while len(rounds) < (1 if self._args.quick or job.spin else count):
            rounds.append({k: self.once(r["program"], job, r["threads"]) for k, r in runs.items()})
        runs = {
            key: run
            | {
                "ratio": median(own[key]["seconds"] / own["base"]["seconds"] for own in rounds),
                "median": median(own[key]["seconds"] for own in rounds),
            }
            for key, run in runs.items()
        }
        if not self._args.no_quarter:
            runs["quarter"] = self.once("ours", job._replace(max_memory=job.max_memory // 4))
        return runs

    def growth(self, measured):
        header("protons", "nuclear s", "electronic s", "nuclear MB", "electronic MB")
        for protons, name in SERIES.items():
            job = Job("NEO-HF", name, "def2-svp", 8000)
            known = JOBS[name] == job and name in measured
            run = (
                measured[name]["ours"]
                if known
                else self.once("ours", job, options={"two_level": True})
            )
            seconds = run["phases"]["nuclear"], sum(run["phases"][key] for key in PHASES[:2])
            sizes = (run["bytes"][kind] / 1e6 for kind in ("nuclear", "electronic"))
            row(protons, *(f"{value:.2f}" for value in seconds), *(f"{size:.1f}" for size in sizes))


def report(name, runs):
    ours, base = runs["ours"], runs["base"]["median"]
    ratios = [
        f"{runs[key]['ratio']:.2f}" if key in runs else "" for key in ("ours", "newton", "fork")
    ]
    shares = [ours["phases"].get(phase, 0) / ours["seconds"] for phase in PHASES]
    quarter = runs.get("quarter")
    row(
        name + "*" * (not ours["converged"]),
        f"{base:.3g}",
        *ratios,
        f"{ours['exact']} + {ours['fitted']}",
        f"{ours['error']:.0e}",
        f"{ours['peak']:.0f}",
        " / ".join(f"{100 * share:.0f}" for share in [*shares, 1 - sum(shares)]),
        f"{quarter['peak']:.0f} MB, {abs(quarter['energy'] - ours['energy']):.0e} Ha"
        if quarter
        else "",
    )


def draw(measured, path):
    from matplotlib import pyplot

    names = [name for name in measured if JOBS[name] == Job("NEO-HF", name)]
    protons = {name: int(name[1:].split("o")[0]) for name in names}
    figure, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    for key, label in [
        ("fork", "NEO-HF, the Yang group's fork"),
        ("newton", "ordinary RHF, PySCF's .newton()"),
        ("base", "ordinary RHF, PySCF's DIIS"),
        ("ours", "NEO-HF, .arh() with the minimum check"),
    ]:
        if points := [
            (protons[n], measured[n][key]["median"]) for n in names if key in measured[n]
        ]:
            ax.semilogy(*zip(*points, strict=True), "o-", label=label, lw=3 if key == "ours" else 1)
    ax.set(
        xlabel="protons in the water cluster", ylabel="wall time / s", xticks=list(protons.values())
    )
    ax.set_title(f"Protonated water clusters, def2-TZVP, {os.cpu_count()} cores")
    ax.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    arguments = parser(__doc__, quick="the two smallest clusters, without repeats")
    arguments.add_argument("--jobs", nargs="+", choices=JOBS)
    arguments.add_argument("--fork", help="a Python that has the Yang group's fork")
    arguments.add_argument("--all-baselines-below", type=float, default=150, metavar="SECONDS")
    arguments.add_argument("--no-quarter", action="store_true", help="skip a quarter of the memory")
    args = arguments.parse_args()
    folder = output_folder(args)
    folder.mkdir(parents=True, exist_ok=True)
    bench, measured = Bench(args), {}
    print("Ratios are to the baseline: PySCF's DIIS or, for fe2s2, one direct J/K build.")
    if args.quick:
        print("Quick form: single runs with one thread setting, so the ratios are rough.")
    phases = "% " + " / ".join((*PHASES, "rest"))
    header(
        "job",
        "baseline s",
        "ours",
        "`.newton()`",
        "fork",
        "builds",
        "error Ha",
        "peak MB",
        phases,
        "quarter memory",
    )
    for name in args.jobs or (QUICK_JOBS if args.quick else JOBS):
        measured[name] = bench.measure(JOBS[name])
        report(name, measured[name])
        (folder / "speed.json").write_text(json.dumps(measured, indent=1))
    if "h43o21+" in measured:
        bench.growth(measured)
    if any(JOBS[name] == Job("NEO-HF", name) for name in measured):
        draw(measured, folder / "speed.png")
