"""Where the matrices of a model are not 0, so that a step can skip the rest."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.matrix_product import links_of
from jaxepi.expr.across import Product
from jaxepi.expr.graph import Expr, fold
from jaxepi.expr.matrix_support import links_name, supporting
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model

# With no more rows than this, skipping zeros gains less than it costs to compile.
_FEW_ROWS = 24


@functools.lru_cache(maxsize=256)
def _supports(declaration: Declaration) -> tuple[frozenset[str], ...]:
    """Those of the matrices that its flows and moves multiply by."""
    found: dict[frozenset[str], None] = {}

    def is_matrix(name: Expr) -> bool:
        return any(dimension.is_column for dimension in declaration.dimensions(name))

    def visit(node: Expr, _: list[None]) -> None:
        if isinstance(node.value, Product) and node.value.row.size > _FEW_ROWS:
            found[supporting(node.args[0], is_matrix)] = None

    seen: dict[Expr, None] = {}
    for expr in (*(f.rate for f in declaration.flows), *(m.leaving for m in declaration.moves)):
        fold(declaration.expand(expr), visit, seen)
    return tuple(filter(None, found))


def matrix_links(model: Model) -> dict[str, Array]:
    """Entries for a `Scope`, for the products whose matrices are made of constant parameters."""
    declaration, links = model.declaration, {}

    def is_constant(name: str) -> bool:
        is_plain = name not in declaration.kinds and declaration.timeline.table(name) is None
        return is_plain and jnp.ndim(model.arrays.get(name, 0)) == 2

    for support in _supports(declaration) if declaration.groups and on_cpu() else ():
        if all(map(is_constant, support)):
            present = [model.arrays[name] != 0 for name in sorted(support)]
            links[links_name(support)] = links_of(functools.reduce(jnp.logical_or, present))
    return links
