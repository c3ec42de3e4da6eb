"""From the content of each earlier version of a saved file to that of the next. Each changes it in place."""

from typing import Any

import pandas as pd


def _to_version_2(content: dict[str, Any]) -> None:
    """Version 1 has no periods, so its tables by period are empty. Its warnings were not kept."""
    content["remarks"] = {"warnings": (), "errors": {}}
    problem, results = content["problem"], content["results"]
    while problem:
        problem |= {"periods": None, "delay_factor": 1.0}
        if problem["choices"]:
            problem["choices"] |= {"period": 0.0, "occupancy": 1.0}
        problem = problem["pivot"]
    none, links = pd.Index([], name="period", dtype=object), results["links"].iloc[:0]
    totals = "hours", "total_time", "revenue", "trips", "consumer_surplus", "welfare"
    measures = (f"{name} (measure)" if name in totals else name for name in results["measures"].index)
    results["periods"] = pd.DataFrame(index=none, columns=[*totals, *measures], dtype=float)
    results["period_links"] = links.set_axis(pd.MultiIndex.from_arrays([none, links.index]))


MIGRATIONS = (_to_version_2,)
"""The first takes version 1 to version 2."""
