"""Building `libpynumero_ASL`, through which Pyomo's own `cyipopt` reads a model.

Pyomo's wheel has the source of that library but not the library. It is one C++ file, which is compiled here
against the AMPL Solver Library (ASL) of a conda environment or of the system.
"""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from pyomo.common import envvar
from pyomo.contrib import pynumero

from pyomo_probit.errors import InputError
from pyomo_probit.io.output import write_files

_SYSTEM_PREFIXES = "/usr/local", "/usr", "/opt/homebrew"
_LAYOUTS = {
    "include/asl": "asl",  # as conda-forge installs it
    "include/ampl-netlib-solvers": "amplsolver",  # as Debian and Ubuntu do
    "include/coin-or/asl": "coinasl",  # as IPOPT's own build does
}
"""The folder of ASL's headers under a prefix, and the name of the library that goes with them."""

_NO_COMPILER = "a C++ compiler (`apt-get install g++`, or `conda install -c conda-forge cxx-compiler`)"
_NO_HEADERS = (
    "the AMPL Solver Library and its headers "
    "(`apt-get install libamplsolver-dev`, or `conda install -c conda-forge ampl-asl`)"
)


class _Asl(NamedTuple):
    """An installed AMPL Solver Library."""

    headers: Path
    libraries: Path
    name: str


def build_asl() -> str:
    """Build the library in the folder where Pyomo looks for it, and return a report for the user.

    Raises:
        InputError: If a compiler or ASL is missing, or if the build fails. Any older library then stays.
    """
    if sys.platform == "win32":
        raise InputError("build-asl does not run on Windows. Use WSL, or run `pyomo build-extensions`.")
    compiler, asl = _compiler(), _installed_asl()
    if compiler is None or asl is None:
        missing = [_NO_COMPILER] * (compiler is None) + [_NO_HEADERS] * (asl is None)
        raise InputError(f"build-asl installs no package, and it needs {' and '.join(missing)}.")
    suffix = "dylib" if sys.platform == "darwin" else "so"
    library = Path(envvar.PYOMO_CONFIG_DIR, "lib", f"libpynumero_ASL.{suffix}")
    write_files({library: lambda draft: _compile(compiler, asl, draft)})
    if find_spec("cyipopt") is None:
        return f"Built {library}. The solver also needs cyipopt, which is not installed."
    return f'Built {library}. SolverFactory("cyipopt") is ready.'


def _compiler() -> list[str] | None:
    """The command of the C++ compiler: the one that `CXX` names, or else the usual one."""
    named = shlex.split(os.environ.get("CXX", ""))
    commands = [named] if named else [["c++"], ["g++"], ["clang++"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def _installed_asl() -> _Asl | None:
    """The first that is found, in Python's own environment and then in the system."""
    for prefix in map(Path, (sys.prefix, sys.base_prefix, *_SYSTEM_PREFIXES)):
        for headers, name in _LAYOUTS.items():
            if (prefix / headers / "asl_pfgh.h").is_file():
                return _Asl(prefix / headers, prefix / "lib", name)
    return None


def _compile(compiler: list[str], asl: _Asl, library: Path) -> None:
    source = Path(pynumero.__file__).parent / "src" / "AmplInterface.cpp"
    command = [*compiler, "-O2", "-shared", "-fPIC", f"-I{asl.headers}", str(source), "-o", str(library)]
    command += [f"-L{asl.libraries}", f"-Wl,-rpath,{asl.libraries}", f"-l{asl.name}"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(f"`{shlex.join(command)}` failed: {done.stderr[-1000:]}")
    try:
        ctypes.CDLL(str(library))
    except OSError as error:
        raise InputError(
            f"The library was compiled against {asl.headers}, but does not load: {error}"
        ) from error
