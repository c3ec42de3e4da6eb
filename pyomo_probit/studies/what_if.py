"""`what_if`, for a solved model or for a `Change`."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_probit.appraisal.scheme_cases import SchemeCases
from pyomo_probit.appraisal.what_if import WhatIf
from pyomo_probit.equilibrium.results.change import Change
from pyomo_probit.equilibrium.sue import ProbitSUE
from pyomo_probit.errors import InputError
from pyomo_probit.studies.design_cases import DesignCases
from pyomo_probit.studies.runs import study_of_its_objective


def what_if(
    subject: Any,
    *,
    cases: Mapping[Hashable, Callable[[ProbitSUE], ProbitSUE]] | None = None,
    nothing: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    solver: str | None = None,
    options: Mapping[str, Any] | None = None,
    **ranges: tuple[float, float],
) -> WhatIf:
    """What a design would gain if the assumptions were otherwise, and what the best design would then be.

    Args:
        subject: A solved model, which is not changed; or a `Change`, whose gain is that in welfare.
        cases: Further cases by name, each a function from a problem to a problem. It is applied to every
            block's problem, or to both sides of a change.
        nothing: Where doing nothing is not the base design: the value that an input then has, by its name,
            as in `{"sue.built[77]": 0}` for a candidate link.
        executor: As for `compare`. It shares out the cases.
        solver: As for `compare`.
        options: As for `compare`.
        ranges: For any assumption of `ProbitSUE.assuming`, a low and a high factor: `demand=(0.9, 1.1)`.
    """
    if isinstance(subject, Change):
        if solver is not None or options is not None or nothing is not None:
            raise InputError(
                "Nothing is optimised for a Change, so solver, options and nothing= do not apply."
            )
        return WhatIf(SchemeCases(subject), ranges, cases, executor)
    if not isinstance(subject, BlockData):
        raise InputError(f"what_if takes a solved model or a Change, and not a {type(subject).__name__}.")
    return WhatIf(
        DesignCases(study_of_its_objective(subject, solver, options, None), nothing), ranges, cases, executor
    )
