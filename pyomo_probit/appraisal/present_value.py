"""`present_value`: the daily changes of some years, as one sum over a scheme's life."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.results.change import Change
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import setting, whole_number

_LONGEST_LIFE = 1000  # years
_OF_ROWS = {"travellers": "consumer_surplus", "revenue": "revenue", "net": "welfare"}


def present_value(
    changes: Mapping[int, Change],
    *,
    days: float,
    rate: float,
    years: int,
    capital_cost: float = 0,
    yearly_cost: float = 0,
) -> pd.DataFrame:
    """The worth today of a scheme's benefits and costs over its life, in money.

    It starts in the first year that is given, which is not discounted. Changes are linear between the years
    that are given, and constant after the last.

    Args:
        changes: By year, such as 2030, what the scheme changes on one day of it.
        days: How many such days a year is worth.
        rate: The yearly discount rate, as a share: 4% is 0.04.
        years: How many years to count.
        capital_cost: It is paid in the first year.
        yearly_cost: It is paid in every year.

    Returns:
        The rows `travellers`, `revenue`, `capital_cost` and `yearly_cost`, in which a cost is negative, and
        their sum, `net`. The columns are `value` and `standard_error`. The years' errors are added in full,
        since they may share their draws.
    """
    by_year = _checked(changes)
    if not 0 < setting("days", days) <= 366:
        raise InputError(f"days is {days!r}; it must be above 0, and at most 366.")
    if not setting("rate", rate) < 1:
        raise InputError(f"rate is {rate!r}; it must be a share below 1, so write 4% as 0.04.")
    if (years := whole_number("years", years, 1)) > _LONGEST_LIFE:
        raise InputError(
            f"years is {years}; it must be a number of years, such as 30, and not the last year."
        )
    elapsed, given = np.arange(years), np.array(list(by_year)) - min(by_year)
    discount = (1 + rate) ** -elapsed.astype(float)
    weights = [days * discount @ np.interp(elapsed, given, unit) for unit in np.eye(len(given))]
    sums = sum(weight * own.loc[list(_OF_ROWS.values())] for weight, own in zip(weights, by_year.values()))
    table = pd.DataFrame(sums).set_axis(list(_OF_ROWS)).rename(columns={"change": "value"})
    costs = setting("capital_cost", capital_cost), setting("yearly_cost", yearly_cost) * discount.sum()
    table.loc["capital_cost"], table.loc["yearly_cost"] = ((0.0 - cost, 0.0) for cost in costs)
    table.loc["net", "value"] -= sum(costs)
    table = table.loc[["travellers", "revenue", "capital_cost", "yearly_cost", "net"]]
    table.attrs = {"first_year": min(by_year), "years": years, "days": days, "rate": rate}
    return table


def _checked(changes: Mapping[int, Change]) -> dict[int, pd.DataFrame]:
    """The changes in the totals and their errors, in the order of the years."""
    if not isinstance(changes, Mapping) or not changes:
        raise InputError("Give a dict from each year to its Change, such as {2030: change}.")
    found = {}
    for year, change in changes.items():
        if not isinstance(change, Change):
            raise InputError(
                f"The year {year} has a {type(change).__name__}; give a Change, from change_from."
            )
        if np.isnan(change.totals.loc["welfare", "change"]):
            raise InputError(
                f"The change of {year} has no welfare, since its sides are not of the same travellers."
            )
        found[whole_number("A year", year, 0)] = change.totals[["change", "standard_error"]]
    return dict(sorted(found.items()))
