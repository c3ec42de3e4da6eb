"""`load`: a saved equilibrium. Its tables are at hand, and its problem is built when it is needed."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import TOTALS
from pyomo_probit.equilibrium.results.equilibrium import DETAILS, TABLES, Equilibrium
from pyomo_probit.equilibrium.results.remarks import Remarks
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.storage.problems import model_of_restored, restored_problem
from pyomo_probit.equilibrium.storage.solutions import restored_design, restored_solution
from pyomo_probit.equilibrium.sue import ProbitSUE, problem_of
from pyomo_probit.errors import InputError
from pyomo_probit.io.archive import DAMAGE, damaged, read_archive
from pyomo_probit.io.stored_functions import Functions
from pyomo_probit.network.checks import listing
from pyomo_probit.runtime.threads import serial_blas


def load(path: str | PathLike[str], **functions: Any) -> Equilibrium:
    """The result that `Equilibrium.save` wrote, in this version or any earlier one. Nothing is solved.

    Args:
        path: The file. It holds only data, so opening it runs no code.
        functions: Any `link_function`, `demand_function` or `measures` of your own, as you first gave them;
            and a `value_of_time` of your own class, or a dict of those by class. The tables do not need them,
            but `sue`, `resolve`, `change_from` and whatever else computes do.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"path is a {type(path).__name__}; give the name of a file.")
    return Saved(Path(path), Functions(functions))


def load_without_own_measures(path: str) -> tuple[Equilibrium, list[Hashable]]:
    """A saved result in which each measure that needs the user's own function is 0; and their names."""
    functions = Functions({}, needs_measures=False)
    return Saved(Path(path), functions), list(functions.zeroed)


class Saved(Equilibrium[ProbitSUE]):
    """An equilibrium whose tables come from a file, and whose model and solution are restored on demand."""

    def __init__(self, path: Path, functions: Functions) -> None:
        self._path, self._functions, self._problem_of = path, functions, problem_of
        self._content = content = read_archive(path)
        with self._as_damage():
            self._description = restored_problem(content["problem"], functions)
            self.network = self._description.network
            remarks, results = content["remarks"], content["results"]
            self._remarks = Remarks(tuple(map(str, remarks["warnings"])), dict(remarks["errors"]), path.name)
            names = [*TOTALS, *DETAILS, *TABLES, *["routes"] * ("routes" in results)]
            vars(self).update(
                {name: results[name].copy() if name in TABLES else results[name] for name in names}
            )
            repr(self)

    @contextmanager
    def _as_damage(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except DAMAGE as error:
            raise damaged(self._path, error) from error

    @cached_property
    @serial_blas()
    def _restored(self) -> tuple[Model, Design]:
        if missing := self._functions.missing:
            raise InputError(
                f"{self._path} was saved with your own {listing(missing)}, which a file cannot hold. "
                "Its tables are here, but for anything more, pass that to load again."
            )
        with self._as_damage():
            return restored_design(self._content, model_of_restored(self._description), self._functions.used)

    @property
    def _model(self) -> Model:  # type: ignore[override]
        return self._restored[0]

    @cached_property
    @serial_blas()
    def _solution(self) -> Solution:  # type: ignore[override]
        with self._as_damage():
            return restored_solution(self._content, *self._restored)

    def _record(self) -> dict[str, Any]:
        return self._content

    @property
    def _files(self) -> dict[str, pd.DataFrame]:
        return self._content["files"]

    @property
    def _pairs(self) -> int:
        return len(self.od)
