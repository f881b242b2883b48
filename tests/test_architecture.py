import ast
import re
from pathlib import Path

import pytest

from pyscf import neo_arh as neo

ROOT = Path(neo.__file__).parent
LAYERS = ["optim", "energy", "inputs", "problem", "surface"]
FILES = sorted(path for layer in LAYERS for path in (ROOT / layer).glob("*.py"))
PYSCF_PRIVATE = (
    r"\._(eri|opt|atm|bas|env|atom|basis|ecp|ecpbas|numint|built|chkfile|finalize|B_dot_x"
    r"|is_mem_enough)\b"
)


def imports(path):
    """The layer or the outside package of each import."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield path.parent.name if node.level == 1 else node.module.split(".")[0]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_layers_import_one_way(path):
    later = set(LAYERS[LAYERS.index(path.parent.name) + 1 :])
    if path.parent.name == "optim":
        later |= {"pyscf", "h5py"}
    assert not later & set(imports(path))


def test_pyscfs_private_names_stand_in_one_file():
    users = [
        path.name
        for path in FILES
        if re.search(PYSCF_PRIVATE, path.read_text().replace("self._basis", ""))
    ]
    assert users == ["private_api.py"]


def test_the_namespace_package_hides_nothing():
    assert not (Path(__file__).parents[1] / "pyscf" / "__init__.py").exists()
