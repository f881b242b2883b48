"""The gallery and every Python snippet of the manual run as a user would run them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
#: The MPI example runs on real ranks in test_find_minima.py.
EXAMPLES = sorted(path for path in ROOT.glob("examples/*.py") if "mpi" not in path.name)
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text("utf-8")
]
#: Examples that show a failure on purpose.
NOT_CONVERGED = {"01-rescue_failed_diis.py": 1, "05-restart.py": 1}


def output_of(script, folder):
    result = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_example(path, tmp_path):
    output = output_of(path, tmp_path)
    assert output.strip() and output.count("SCF not converged") <= NOT_CONVERGED.get(path.name, 0)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(
        "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)), "utf-8"
    )
    assert "SCF not converged" not in output_of(script, tmp_path)
