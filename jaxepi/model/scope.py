"""What the names in an expression stand for, in a given regime and state."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.types import AnyArray, DType, Namespace, Numeric
from jaxepi.expr.across import placed
from jaxepi.expr.evaluation import REGIME, SELECT_LIMIT, evaluate, pick
from jaxepi.expr.graph import Expr, uses
from jaxepi.expr.symbols import Kind, split_index
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.axes import layout_of


class Scope(dict[str, Numeric]):
    """Names to values. Parameters and positions are looked up when first used.

    Values broadcast against `(*axes, paths)`: the last axis runs over paths, and `regime` is one
    number or one for each path. Passing `regime=np.arange(regimes)` gives every regime at once.
    Call the scope with an expression to evaluate it.
    """

    def __init__(
        self,
        declaration: Declaration,
        parameters: Mapping[str, AnyArray],
        regime: Numeric,
        dtype: DType,
        xp: Namespace = jnp,
    ) -> None:
        super().__init__({REGIME: regime})
        self.declaration, self.parameters, self.dtype, self.xp = declaration, parameters, dtype, xp
        self._done: dict[Expr, Numeric] = {}

    def __missing__(self, name: str) -> Numeric:
        space, groups = self.declaration.space, self.declaration.groups
        if name in self.declaration.at_rest:
            value = self.declaration.at_rest[name]
        elif space is not None and self.declaration.kinds.get(name) is Kind.POSITION:
            later_axes = len(space.cells) - list(space.centres()).index(name)
            value = space.centres()[name].astype(self.dtype).reshape(-1, *[1] * later_axes)
        elif groups and (by := groups.by_name.get(name)):
            array = self.xp.asarray(self.parameters[name], self.dtype)
            is_table = self.declaration.timeline.table(name) is not None
            array = self.xp.moveaxis(array, 0, -1) if is_table else array
            value = placed(array, groups.dimensions(by), len(groups.axes) + 1)
            value = self.xp.moveaxis(value, -1, 0)[..., None] if is_table else value
        elif self.declaration.is_whole(name):
            value = self.xp.asarray(self.parameters[name], self.dtype)
        else:
            base, index = split_index(name)
            table = self.xp.asarray(self.parameters[base], self.dtype)
            value = self._in_regime(table, self[REGIME] if index is None else index)
        self[name] = value
        return value

    def _in_regime(self, table: Array, regime: Numeric) -> Array:
        if table.ndim == 0:
            return table
        if table.ndim == 1 and len(table) > SELECT_LIMIT:
            return table[regime]
        layout = layout_of(table, self.declaration.axes)
        rows = list(table[..., None] if layout.axes else table)  # A field gains the axis of paths.
        return pick(rows, regime, self.xp) if layout.by_regime else rows[0]

    def __call__(self, expr: Expr) -> Array:
        """The value of `expr`, as an array of `xp`."""
        value = evaluate(self.declaration.expand(expr), self, self.xp, self._done)
        return self.xp.asarray(value, self.dtype)

    def at(self, values: Mapping[str, Numeric]) -> "Scope":
        """A scope that also knows `values`: compartments, `t` and so on."""
        scope = Scope(self.declaration, self.parameters, self[REGIME], self.dtype, self.xp)
        scope.update(self)
        scope.update(values)
        return scope

    def undriven(self, switches: float = 0.0) -> "Scope":
        """With stand-ins for what only a path holds: an even belief, and all switches alike."""
        declaration = self.declaration
        beliefs = dict.fromkeys(declaration.beliefs, 1 / declaration.regimes)
        return self.at(beliefs | dict.fromkeys(declaration.switches, switches))

    def varies_by_regime(self, expr: Expr) -> bool:
        """Whether `expr` can differ between regimes, judged by form and shapes alone."""
        expr = self.declaration.expand(expr)
        layouts = (self.declaration.layout(name, self.parameters.get(name)) for name in expr.names)
        return any(layout.by_regime for layout in layouts) or uses(expr, "regime")


def varies_in_space(
    declaration: Declaration, parameters: Mapping[str, AnyArray], expr: Expr
) -> bool:
    """Whether `expr` uses a position or a parameter field."""
    if declaration.space is None:
        return False
    names = declaration.expand(expr).names - declaration.weights
    values = (parameters.get(split_index(name)[0]) for name in names)
    has_field = any(layout_of(value, declaration.axes).axes for value in values)
    return has_field or declaration.varies_with(Kind.POSITION, expr)
