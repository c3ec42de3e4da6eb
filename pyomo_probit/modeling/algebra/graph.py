"""Expressions as a graph of operations on affine forms, evaluated a layer at a time.

The vector `z` holds the columns and then the nodes. Each node is `operation(A z + a, B z + b, ...)` of
earlier entries, and the rows are `R z + r`. With `U = A dz/dx` and the like for any variables `x`, a
weighted sum of rows has the Hessian `sum over nodes of adjoint * U' (second derivatives) U`. So no
derivative is ever written out in the columns, of which a network has thousands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from pyomo_probit.arrays import Array, owners, starts
from pyomo_probit.modeling.algebra.functions import Identity, Local, Operation, Product
from pyomo_probit.runtime.deadline import check_deadline


class Affine(NamedTuple):
    """`constant + sum(weight * entry)`. Column `j` has the key `j`, and node `k` the key `~k`."""

    constant: float
    terms: dict[int, float]


class Node(NamedTuple):
    operation: Operation
    arguments: Sequence[Affine]
    depth: int  # one more than that of any node that it reads


class _Forms:
    """Affine forms of `z`. `parts` splits the matrix by the layer that it reads; the columns are layer 0."""

    def __init__(self, forms: Sequence[Affine], place: Array, layer_start: Array) -> None:
        self.constant = np.array([form.constant for form in forms], float)
        start = starts([len(form.terms) for form in forms])
        self.row = owners(start)
        self.entry = place[np.array([key for form in forms for key in form.terms], np.int64)]
        self.weight = np.array([weight for form in forms for weight in form.terms.values()], float)
        layer = np.searchsorted(layer_start, self.entry, side="right") - 1
        order = np.argsort(layer, kind="stable")
        self.parts = {}
        for own in np.split(order, np.flatnonzero(np.diff(layer[order])) + 1) if len(order) else ():
            number = int(layer[own[0]])
            at = self.row[own], self.entry[own] - layer_start[number]
            shape = len(forms), int(layer_start[number + 1] - layer_start[number])
            self.parts[number] = csr_array((self.weight[own], at), shape)

    def sums(self, terms: Array) -> Array:
        return np.bincount(self.row, terms, len(self.constant)).astype(float)

    def values(self, z: Array) -> Array:
        return self.constant + self.sums(self.weight * z[self.entry])

    def sizes(self, z: Array) -> Array:
        return self.sums(np.abs(self.weight) * z[self.entry])

    def pull_back(self, weights: Array, z: Array) -> None:
        np.add.at(z, self.entry, self.weight * weights[self.row])

    def slopes(self, by_layer: list[csr_array], read: Callable[[csr_array], csr_array]) -> csr_array:
        products = [read(part) @ by_layer[number] for number, part in self.parts.items()]
        while len(products) > 1:  # in pairs, so that many small parts cost no more than one large one
            products = [sum(products[i + 1 : i + 2], products[i]) for i in range(0, len(products), 2)]
        return products[0] if products else csr_array((len(self.constant), by_layer[0].shape[1]))


class _Layer(NamedTuple):
    operation: Operation
    arguments: list[_Forms]
    entries: slice


class ExpressionGraph:
    """`varies` says, by column, whether it can depend on the variables."""

    def __init__(self, varies: Array, nodes: Sequence[Node], rows: Sequence[Affine]) -> None:
        numbers = {each: i for i, each in enumerate(dict.fromkeys(node.operation for node in nodes))}
        kinds = [(node.depth, numbers[node.operation]) for node in nodes]
        order = sorted(range(len(nodes)), key=kinds.__getitem__)
        groups = [[nodes[k] for k in group] for _, group in groupby(order, kinds.__getitem__)]
        self.varies = varies
        self.columns = columns = len(varies)
        self.size = columns + len(nodes)
        place = np.arange(self.size)
        place[~np.array(order, np.int64)] = np.arange(columns, self.size)
        start = starts([columns, *map(len, groups)])
        self.layers = []
        for number, group in enumerate(groups, 1):
            check_deadline()
            arguments = [_Forms(forms, place, start) for forms in zip(*(node.arguments for node in group))]
            self.layers.append(_Layer(group[0].operation, arguments, slice(*start[number : number + 2])))
        self.rows = _Forms(rows, place, start)
        self.has_kinks = any(layer.operation.has_kink for layer in self.layers)

    @cached_property
    def is_linear(self) -> Array:
        """A mask of the rows that are linear in the columns that vary."""
        varies, is_bent = np.zeros((2, self.size))
        varies[: self.columns] = self.varies
        for layer in self.layers:
            varying, bent = (sum(forms.sizes(z) > 0 for forms in layer.arguments) for z in (varies, is_bent))
            may_vary = 1 if layer.operation in (Identity(), Product()) else 0  # of its arguments
            varies[layer.entries] = varying
            is_bent[layer.entries] = bent + (varying > may_vary)
        return self.rows.sizes(is_bent) == 0

    @cached_property
    def enters_nonlinearly(self) -> Array:
        """A mask of the columns that are read, directly or not, by an operation other than a sum."""
        is_read = np.zeros(self.size, dtype=bool)
        for layer in reversed(self.layers):
            for forms in layer.arguments:
                bends = is_read[layer.entries] | (layer.operation != Identity())
                is_read[forms.entry[bends[forms.row]]] = True
        return is_read[: self.columns]

    def patterns(self, chain: csr_array) -> tuple[csr_array, csr_array]:
        """Positive wherever the Jacobian and the Hessian can have an entry, given the same of `chain`."""
        ones = []
        for layer in self.layers:
            one = np.ones(layer.entries.stop - layer.entries.start)
            arity = len(layer.arguments)
            ones.append(Local(one, [one] * arity, dict.fromkeys(layer.operation.curved(arity), one)))
        slopes = NodeSlopes(self, ones, chain, lambda part: part.astype(bool).astype(float))
        return slopes.rows, slopes.hessian(np.ones(self.size))


class Evaluation:
    """The graph at one value of its columns. `widths`, by entry of `z`, round off the kinks."""

    def __init__(self, graph: ExpressionGraph, columns: Array, widths: Array) -> None:
        self._graph = graph
        self._z = z = np.empty(graph.size)
        z[: graph.columns] = columns
        self._locals = []
        with np.errstate(all="ignore"):
            for layer in graph.layers:
                value, first, second = layer.operation(
                    [forms.values(z) for forms in layer.arguments], widths[layer.entries]
                )
                z[layer.entries] = value
                # A row that needs a value with no meaning has none itself. Any other must not be spoilt.
                second = {at: _finite(part) for at, part in second.items()}
                self._locals.append(Local(value, [_finite(part) for part in first], second))
            self.rows = graph.rows.values(z)

    def slopes(self, chain: csr_array) -> NodeSlopes:
        """`chain` is the columns' Jacobian in any variables."""
        return NodeSlopes(self._graph, self._locals, chain, lambda part: part)

    def adjoint(self, weights: Array) -> Array:
        """The slope of `weights @ rows` in each entry of `z`."""
        z = np.zeros(self._graph.size)
        self._graph.rows.pull_back(weights, z)
        for layer, local in zip(reversed(self._graph.layers), reversed(self._locals)):
            for forms, first in zip(layer.arguments, local.first):
                forms.pull_back(first * z[layer.entries], z)
        return z

    def sizes(self, changes: Array) -> Array:
        """The most that changes of this size in the columns could move each row, if none cancelled."""
        return self._graph.rows.sizes(self._sizes(changes))

    def kinks(self, changes: Array) -> tuple[Array, Array]:
        """Each entry's distance to its kink, and the most that these changes could move its argument.

        Both are 0 for an entry of `z` that has no kink.
        """
        z = self._sizes(changes)
        distance, size = np.zeros((2, self._graph.size))
        for layer in self._graph.layers:
            if layer.operation.has_kink:
                distance[layer.entries] = np.abs(layer.arguments[0].values(self._z))
                size[layer.entries] = layer.arguments[0].sizes(z)
        return distance, size

    def _sizes(self, changes: Array) -> Array:
        z = np.zeros(self._graph.size)
        z[: len(changes)] = changes
        for layer, local in zip(self._graph.layers, self._locals):
            z[layer.entries] = sum(
                np.abs(f) * forms.sizes(z) for forms, f in zip(layer.arguments, local.first)
            )
        return z


class NodeSlopes:
    """`rows` is the Jacobian of the rows in the variables of `chain`."""

    def __init__(
        self,
        graph: ExpressionGraph,
        locals_: list[Local],
        chain: csr_array,
        read: Callable[[csr_array], csr_array],
    ) -> None:
        self._graph = graph
        self._locals = locals_
        self._arguments = []
        by_layer = [chain]
        for layer, local in zip(graph.layers, locals_):
            arguments = [forms.slopes(by_layer, read) for forms in layer.arguments]
            terms = [diags_array(first) @ argument for first, argument in zip(local.first, arguments)]
            by_layer.append(sum(terms[1:], terms[0]))
            self._arguments.append(arguments)
        self.rows = graph.rows.slopes(by_layer, read)

    def hessian(self, adjoint: Array) -> csr_array:
        """The Hessian in both triangles, leaving out the curvature of the columns themselves."""
        size = self.rows.shape[1]
        left = []
        weight = []
        right = []
        for layer, local, arguments in zip(self._graph.layers, self._locals, self._arguments):
            for (i, j), second in local.second.items():
                left.append(arguments[i])
                weight.append(adjoint[layer.entries] * second / (2 if i == j else 1))
                right.append(arguments[j])
        if not left:
            return csr_array((size, size))
        half = vstack(left).T @ (diags_array(np.concatenate(weight)) @ vstack(right))
        return csr_array(half + half.T)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
