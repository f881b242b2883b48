"""Tables of timed calls, each in a process of its own, which may be the Yang group's fork's.

Nothing here needs this plugin, which that Python does not have.
"""

import argparse
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path


def geometry(name):
    return str(Path(__file__).parent / "geometries" / f"{name}.xyz")


def neo_of(program):
    return import_module("pyscf.neo" if program == "fork" else "pyscf.neo_arh")


def in_process(args, program, function, *arguments):
    python = args.fork if program == "fork" else sys.executable
    threads = {} if program == "ours" else {"OPENBLAS_NUM_THREADS": "1"}
    command = [python, sys.argv[0], "--call", json.dumps([function.__name__, *arguments])]
    output = subprocess.check_output(command, env=os.environ | threads, text=True)
    return json.loads(output.splitlines()[-1])


def main(description, functions, tables, quick):
    """Each of `tables` yields its titles and then its rows."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help=quick)
    parser.add_argument("--tables", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--fork", help="a Python that has the Yang group's fork")
    parser.add_argument("--call", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.call:
        name, *arguments = json.loads(args.call)
        print(json.dumps(functions[name](*arguments)))
        return
    from common import header, row

    for name in args.tables:
        rows = by_name[name](args)
        header(*next(rows))
        for cells in rows:
            row(*cells)
