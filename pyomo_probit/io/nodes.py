"""Files of nodes."""

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.io import tntp
from pyomo_probit.io.layers import Layer
from pyomo_probit.io.places import Place
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.network.columns.headings import NODES
from pyomo_probit.network.columns.understanding import understood
from pyomo_probit.network.shapes import system_of
from pyomo_probit.network.tables.nodes import node_table


def read_nodes(place: Place, options: Options, crs: str = "") -> pd.DataFrame:
    """`crs` is that of the links' lines, if they have any."""
    file = TableFile(place, options.for_another_file(NODES.synonyms))
    shapes = None
    if file.layers:
        layer = _layer_of_nodes(place, file.layers)
        systems = system_of(crs), system_of(layer.crs)
        if all(systems) and not systems[0].equals(systems[1], ignore_axis_order=True):
            raise InputError(
                f"{layer.name} is in {systems[1].name}, but the links are in {systems[0].name}. Export both "
                "in one."
            )
        file, shapes = file.with_options(file.options, layer), layer.shapes
    with understood(place) as understanding:
        is_tntp = ".tntp" in place.name.lower()
        table = tntp.read_nodes(file) if is_tntp else file.with_any_headings(NODES).read(NODES)
        return node_table(table, shapes, understanding)


def _layer_of_nodes(place: Place, layers: list[Layer]) -> Layer:
    named = [own for own in layers if own.title.lower() in ("node", "nodes")]
    for found in (layers, named, [own for own in layers if own.holds("Point")]):
        if len(found) == 1:
            return found[0]
    raise InputError(f"{place} has several layers, and none is plainly the nodes. Name that one nodes.")
