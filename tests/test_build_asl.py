"""`pyomo-probit build-asl`, in a folder of its own."""

import ctypes

import pytest
from pyomo.common import envvar
from pyomo.common.fileutils import find_library

from pyomo_probit.cli import asl, main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(envvar, "PYOMO_CONFIG_DIR", str(tmp_path))
    return tmp_path / "lib"


def test_pyomo_finds_the_library_that_was_built(folder, capsys):
    if asl._compiler() is None or asl._installed_asl() is None:
        pytest.skip("There is no C++ compiler, or no AMPL Solver Library.")
    assert main(["build-asl"]) == 0
    (library,) = folder.iterdir()
    assert str(library) in capsys.readouterr().out
    assert find_library("pynumero_ASL") == str(library)
    assert ctypes.CDLL(str(library)).EXTERNAL_AmplInterface_version() >= 3


def test_it_names_every_package_that_is_missing(folder, capsys, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(asl, "_LAYOUTS", {})
    assert main(["build-asl"]) == 2
    said = capsys.readouterr().err
    assert all(package in said for package in ("g++", "cxx-compiler", "libamplsolver-dev", "ampl-asl"))
    assert not folder.exists()


def test_a_build_that_fails_leaves_the_old_library(folder, capsys, monkeypatch):
    folder.mkdir()
    for suffix in ("so", "dylib"):
        (folder / f"libpynumero_ASL.{suffix}").write_text("old")
    monkeypatch.setenv("CXX", "false")
    monkeypatch.setattr(asl, "_installed_asl", lambda: asl._Asl(folder, folder, "asl"))
    assert main(["build-asl"]) == 2
    assert "failed" in capsys.readouterr().err
    assert [each.read_text() for each in folder.iterdir()] == ["old", "old"]
