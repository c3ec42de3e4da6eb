"""Which form of network or of demand a file holds."""

from pyomo_probit.errors import InputError
from pyomo_probit.io import tntp
from pyomo_probit.io.matrices import holds_matrix
from pyomo_probit.io.table_file import TableFile
from pyomo_probit.network.columns.headings import DEMAND, LINKS


def recognise(file: TableFile, wanted: str) -> str:
    """The form of the wanted kind of file, or an error that says which kind this is."""
    found: list[tuple[str, str, str]] = []
    if file.container == "omx":
        found = [("demand", "OMX", "an OMX file of demand matrices")]
    elif part := tntp.kind(file):
        found = [({"trips": "demand"}.get(part, part), "TNTP", f"a TNTP {part} file")]
    elif not file.options.header:
        found = [(wanted, "table", "")] * bool(file.holds(LINKS if wanted == "network" else DEMAND))
    else:
        if file.holds(LINKS):
            found.append(("network", "table", "a network's link table"))
        is_workbook = file.container in ("excel", "gpkg")  # whose parts may hold both kinds
        if (not found or is_workbook or file.options.columns) and not (
            is_workbook and wanted == "network" and found
        ):
            if file.holds(DEMAND):
                found.append(("demand", "long", "a demand table"))
            elif holds_matrix(file):
                found.append(("demand", "matrix", "a demand matrix"))
    for kind, form, _ in found:
        if kind == wanted:
            return form
    if found:
        swapped = " Are the two files swapped?" * (found[0][0] in ("network", "demand"))
        raise InputError(
            f"{file.path} is {found[0][2]}, not {'a network' if wanted == 'network' else 'demand'}.{swapped}"
        )
    if wanted == "network":
        raise file.lacks(LINKS)
    raise InputError(f"{file.lacks(DEMAND)} Nor is it a matrix with zones across and down.")
