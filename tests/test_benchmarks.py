"""The timed job reaches into the package, and so must follow its changes. Nothing is timed here."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from molecules import WATER

from pyscf import neo_arh as neo

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "timed_job.py"


def test_the_timed_job_sees_every_phase():
    request = json.dumps(
        ["ours", "NEO-HF", {"atom": WATER, "basis": "def2-svp"}, {"two_level": True}, True]
    )
    figures = json.loads(subprocess.check_output([sys.executable, SCRIPT, request]))
    expected = neo.HF(neo.M(atom=WATER, basis="def2-svp", verbose=0)).kernel()
    assert figures["converged"] and figures["energy"] == pytest.approx(expected, abs=1e-7)
    assert figures["error"] < 1e-9
    assert set(figures["phases"]) == {"exact J/K", "fitted J/K", "nuclear"}
    assert figures["bytes"]["nuclear"] > 0 and figures["bytes"]["electronic"] > 0
