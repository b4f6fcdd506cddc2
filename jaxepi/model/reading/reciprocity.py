"""The warning about a contact matrix that seems to be the wrong way round.

Each contact has two ends, so N_i C_ij should be near N_j C_ji. A matrix counts as contacts where a
flow applies it to shares of the groups, as in `C @ (I / N)`, which also says what N is.
"""

import warnings
from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import AccuracyWarning, users_level
from jaxepi.expr.across import Product
from jaxepi.expr.graph import Expr, nodes, uses
from jaxepi.expr.symbols import STORED, TIME, Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.scope import Scope

# Surveys are this far from reciprocal as a matter of course.
_USUAL_GAP = 0.1


def _gap(contacts: Float[np.ndarray, "groups groups"], people: np.ndarray) -> float:
    """The share of the contacts between groups that only one side reports."""
    total = people[:, None] * np.abs(contacts) * (1 - np.eye(len(people)))
    return float(np.abs(total - total.T).sum() / (2 * total.sum() or 1))


def _people(scope: Scope, shares: Expr, product: Product) -> np.ndarray | None:
    """The size of each group at the start, if `shares` are divided by just one such thing."""
    declaration, axis = scope.declaration, product.row
    sizes = {
        node.args[1]
        for node in nodes(shares)
        if node.op == "div"
        and declaration.varies_with(Kind.COMPARTMENT, node.args[0])
        and axis in declaration.dimensions(node.args[1])
    }
    if len(sizes) != 1 or uses(size := sizes.pop(), "matmul"):
        return None
    value = np.asarray(scope(size))
    if value.ndim < -axis.place or value.shape[axis.place] != axis.size:
        return None
    people = np.moveaxis(value, axis.place, 0).reshape(axis.size, -1).sum(axis=1)
    return people if np.isfinite(people).all() else None


def warn_of_transposed_contacts(
    declaration: Declaration, parameters: Mapping[str, Array], among: Collection[str]
) -> None:
    if (groups := declaration.groups) is None:
        return
    scope = Scope(declaration, parameters, 0, np.float64, np).undriven()
    initial = dict(zip(declaration.compartments, map(scope, declaration.initial), strict=True))
    scope = scope.at(initial | {TIME: 0.0})
    passed = {name for move in groups.moves for name in declaration.expand(move.rates).names}
    infections = (flow.rate for flow in declaration.expanded.flows if flow.source and flow.target)
    for node in (node for rate in infections for node in nodes(rate)):
        if not isinstance(product := node.value, Product):
            continue
        if (people := _people(scope, node.args[1], product)) is None:
            continue
        for name in sorted(node.args[0].names - passed):
            passed.add(name)
            name = name.removeprefix(STORED)
            is_matrix = groups.by_name.get(name) == (product.row.name,) * 2
            if is_matrix and name in among and not declaration.timeline.table(name):
                _compare(name, np.asarray(parameters[name], float), people, product)


def _compare(name: str, matrix: np.ndarray, people: np.ndarray, product: Product) -> None:
    used = matrix.T if product.transposed else matrix
    gap, other = _gap(used, people), _gap(used.T, people)
    # Among few pairs of groups, either way round may be the nearer by chance.
    pairs = max(len(people) * (len(people) - 1) / 2, 1)
    if gap > _USUAL_GAP and gap > other * max(1 + 2.2 / pairs**0.5, 1.15):
        rule = (
            f"In x @ {name}, an entry is the number of people of its row that one person of its "
            "column meets."
            if product.transposed
            else f"{name}[i][j] is the number of people of group j that one person of group i "
            "meets."
        )
        warnings.warn(
            f"[parameters] {name} may be transposed. For this population {gap:.0%} of its contacts "
            f"between groups are not reciprocal, and the other way round only {other:.0%}. {rule} "
            "For a file, give transpose = true.",
            AccuracyWarning,
            stacklevel=users_level(),
        )
