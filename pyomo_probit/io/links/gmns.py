"""The files that stand beside the links in a General Modeling Network Specification (GMNS) folder."""

from pyomo_probit.io import places
from pyomo_probit.io.headers import CONFIG, USE_GROUPS, Kind
from pyomo_probit.io.table_file import Options, TableFile


def read_config(links: TableFile) -> dict[str, str]:
    return {name: str(cells[0]) for name, cells in _beside(links, "config", CONFIG).items()}


def read_use_groups(links: TableFile) -> dict[str, str]:
    cells = _beside(links, "use_group", USE_GROUPS)
    return {
        str(group).lower(): str(uses)
        for group, uses in zip(cells.get("use_group", ()), cells.get("uses", ()))
    }


def _beside(links: TableFile, name: str, kind: Kind) -> dict[str, list[str]]:
    if (place := places.beside(links.path, name)) is None:
        return {}
    file = TableFile(place, Options(encoding=links.options.encoding))
    return file.read(kind).cells if file.has_rows(kind) else {}
