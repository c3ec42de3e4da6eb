"""Links and turns that delay each other, as a checked table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import amounts, need_columns, refuse
from pyomo_probit.network.columns.headings import INTERACTIONS
from pyomo_probit.network.columns.unused import account_for_frame
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.source import recall
from pyomo_probit.network.turns import Turns

COLUMNS = ["link", "other", "weight"]


class Interactions:
    """`weights` is square, over the links and then the turns: what each feels of each other's flow."""

    def __init__(self, given: Any, roads: Roads, turns: Turns) -> None:
        table = _as_table(given)
        account_for_frame(INTERACTIONS, table, COLUMNS)
        size = len(roads.links) + len(turns)
        keys = Labels([*roads.link_ids.given, *turns.table.index] if len(table) else ())

        def where(row: int) -> str:
            place = recall(table, row) or f"Row {row + 1} of the interactions"
            return f"{place} (link {table['link'].iloc[row]}, other {table['other'].iloc[row]})"

        link, other = ends = [
            np.array([keys.find(key) for key in table[name]], np.int64) for name in COLUMNS[:2]
        ]
        for name, found in zip(COLUMNS, ends):
            refuse(found < 0, lambda row, name=name: f"{where(row)}: its {name} is no link or listed turn.")  # type: ignore[misc]
        weight = amounts(table["weight"], where)
        refuse(link == other, lambda row: f"{where(row)}: a link cannot interact with itself.")
        refuse(
            pd.Series(link * size + other).duplicated().to_numpy(),
            lambda row: f"{where(row)} repeats an earlier row.",
        )
        self.table = table.reset_index(drop=True).assign(weight=weight)
        self.table.attrs = {}
        congestible = np.r_[roads.times.congestible(), len(roads.links) + turns.times.congestible()]
        is_felt = (weight > 0) & np.isin(link, congestible)
        if weight.any() and not is_felt.any():
            warn("The interactions change nothing, since the times of their links do not depend on flow.")
        self.weights = csr_array((weight[is_felt], (link[is_felt], other[is_felt])), (size, size))


def _as_table(given: Any) -> pd.DataFrame:
    try:
        table = given if isinstance(given, pd.DataFrame) else pd.DataFrame(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"interactions must be a table, not {type(given).__name__}: {error}") from error
    if "link" in table.index.names and "link" not in table:
        table = table.reset_index()
    if table.columns.empty:
        return pd.DataFrame(columns=COLUMNS)
    need_columns(table, COLUMNS, "The table of interactions")
    return table
