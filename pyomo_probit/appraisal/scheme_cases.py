"""The cases of a `Change`: both of its sides are solved again in each, and nothing is optimised."""

from collections.abc import Sequence
from typing import Any

from pyomo_probit.appraisal.cases import Case, Row, Subject
from pyomo_probit.equilibrium.comparison.comparison import Comparison
from pyomo_probit.equilibrium.comparison.facts import Role
from pyomo_probit.equilibrium.model.inputs import as_keywords
from pyomo_probit.equilibrium.model.outputs import TOTALS, Outputs
from pyomo_probit.equilibrium.results.change import Change, comparison_of
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.replicates import plan_for
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import InputError


class SchemeCases(Subject):
    what = "welfare"

    def __init__(self, change: Change) -> None:
        super().__init__()
        comparison = comparison_of(change)
        if comparison.unlike[0]:
            raise InputError(f"The change has no welfare to doubt. {comparison.unlike[1]}")
        self._sides, totals = comparison.sides, change.totals
        self._has_scheme = _has_scheme(comparison)
        error = totals.loc["welfare", "standard_error"]
        self._base: Row = {
            "gain": totals.loc["welfare", "change"],
            "standard_error": error,
            **totals["change"],
        }

    @property
    def solutions(self) -> Sequence[Solution]:
        return self._sides

    def row(self, case: Case) -> Row:
        if case.is_base:
            return self._base | {"status": "solved"}
        first = self.problem(0, case)
        is_one_problem = self._sides[0].model.description is self._sides[1].model.description
        problems = first, first if is_one_problem else self.problem(1, case)
        designs: list[dict[str, Any]] = [
            {keyword: own for keyword, own in as_keywords(side.model, side.design).items() if own}
            | side.solver_keywords
            for side in self._sides
        ]
        before, after = sides = tuple(solution_of(sue.solve(**own)) for sue, own in zip(problems, designs))
        if case.function is not None:
            comparison = Comparison((before, after))
            if comparison.unlike[0]:
                raise InputError(comparison.unlike[1])
            if self._has_scheme and not _has_scheme(comparison):
                raise InputError(
                    "The case makes both sides alike. Build its problem from the one that it is given."
                )
        changes = dict(zip(TOTALS, after.outputs.totals() - before.outputs.totals()))
        row: Row = {"gain": changes["welfare"], **changes, "status": "solved"}
        if case.is_full:
            plan = plan_for([side.least_fraction for side in sides], effort=1)
            old, new = (side.replicated(Outputs.totals, plan) for side in sides)
            row["standard_error"] = (new - old).standard_error[TOTALS.index("welfare")]
        return row


def _has_scheme(comparison: Comparison) -> bool:
    return any(each.fact.role > Role.NOTE for each in comparison.differences)
