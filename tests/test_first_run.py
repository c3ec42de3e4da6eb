"""The cache of compiled kernels, in a copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.cases import ROOT

PROGRAM = """
import numpy as np
from pyomo_probit.loading.all_routes.strata import position
print(position(np.uint64(1), 2))
"""


@pytest.mark.slow
def test_an_edit_to_a_kernel_in_another_file_is_noticed(tmp_path):
    package = shutil.copytree(
        ROOT / "pyomo_probit", tmp_path / "pyomo_probit", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in list(package.glob("**/")):
        (folder / "__pycache__").touch()  # A file in its place stops even root from caching there.
    places = {
        "HOME": str(package / "errors.py"),
        "XDG_CACHE_HOME": str(package / "errors.py"),
        "TMPDIR": str(tmp_path),
    }
    environment = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "PYTHONPATH")
    }

    def run():
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM],
            cwd=tmp_path,
            env=environment | places,
            capture_output=True,
            text=True,
            check=True,
        )
        return done.stdout, "Compiling" in done.stderr

    first, second = run(), run()
    callee = package / "loading" / "draws.py"
    callee.write_text(callee.read_text().replace("np.uint64(31)", "np.uint64(29)"))
    third = run()
    assert [first[1], second[1], third[1]] == [True, False, True]
    assert first[0] == second[0] != third[0]
