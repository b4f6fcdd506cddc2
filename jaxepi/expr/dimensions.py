"""Which axes an expression has, and so what its `sum`, `@` and `['label']` mean.

The parser leaves those as they were written. Axes match by name, never by position or length.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import cast

from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Dimension, Listed, Pick, Product, Sum
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, fold, rebuild, total
from jaxepi.expr.lookup import Column
from jaxepi.expr.parser import as_read

Dimensions = tuple[Dimension, ...]


def _joined(parts: Iterable[Dimensions]) -> Dimensions:
    return tuple(dict.fromkeys(dimension for part in parts for dimension in part))


def described(dimensions: Sequence[Dimension]) -> str:
    """As in "is one number", "differs by age" or "is a matrix over age"."""
    if column := next((own for own in dimensions if own.is_column), None):
        return f"is a matrix over {column.name}"
    names = " and ".join(own.name for own in dimensions)
    return f"differs by {names}" if names else "is one number"


class Resolver:
    """It takes expressions whose definitions have been written out."""

    def __init__(self, axes: Dimensions, of_name: Callable[[str], Dimensions]) -> None:
        self._axes, self._of_name = {axis.name: axis for axis in axes}, of_name
        self._resolved: dict[Expr, Expr] = {}
        self._dimensions: dict[Expr, Dimensions] = {}

    def resolve(self, expr: Expr) -> Expr:
        return fold(expr, self._resolve, self._resolved)

    def dimensions(self, expr: Expr) -> Dimensions:
        """Those of a resolved expression, in the order in which they were declared and met."""
        return fold(expr, self._of_node, self._dimensions)

    def _of_node(self, node: Expr, parts: list[Dimensions]) -> Dimensions:
        own, value = _joined(parts), node.value
        if node.op == "symbol":
            return self._of_name(node.name)
        if isinstance(value, Column) and value.names:
            return _joined([self._of_name(value.name), own])
        if isinstance(value, Sum | Pick):
            return tuple(dimension for dimension in own if dimension not in value.over)
        if isinstance(value, Product):
            return tuple(d for d in _joined([(value.row,), own]) if d != value.column)
        if isinstance(value, Listed):
            if own:
                raise InputError(
                    f"each value by group must be one number, but one {described(own)}."
                )
            return value.over
        if node.op != "matmul" and len(columns := [d.name for d in own if d.is_column]) > 1:
            raise InputError(
                f"{node} mixes a matrix over {columns[0]} with one over {columns[1]}. Apply them "
                "one after the other, as in A @ (B @ I)."
            )
        return own

    def _column(self, expr: Expr) -> Dimension | None:
        return next((own for own in self.dimensions(expr) if own.is_column), None)

    def _resolve(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op == "sum" and isinstance(node.value, tuple):
            return self._sum(args[0], node.value)
        if node.op == "pick" and isinstance(node.value, tuple):
            return self._pick(args[0], node.value)
        if node.op == "matmul" and node.value is None:
            return self._product(*args)
        return node if tuple(args) == node.args else rebuild(node, args)

    def _axis(self, name: str) -> Dimension:
        if name not in self._axes:
            hint = suggest(name, self._axes) if self._axes else "The model has no [groups]."
            raise InputError(f"there is no axis '{name}'. {hint}")
        return self._axes[name]

    def _sum(self, expr: Expr, names: tuple[str, ...]) -> Expr:
        own = self.dimensions(expr)
        over = tuple(dict.fromkeys(map(self._axis, names))) or own
        if names and self._column(expr):
            raise InputError(
                f"sum({expr}, {names[0]}) could mean the rows or the columns. Write ({expr}) @ 1 "
                f"for the sum of each row, and 1 @ ({expr}) for that of each column."
            )
        return apply("sum", expr, value=Sum(over)) if over else expr

    def _pick(self, expr: Expr, wanted: tuple[tuple[str | None, str], ...]) -> Expr:
        free, chosen = list(self.dimensions(expr)), dict[Dimension, int]()
        if len(wanted) > len(free):
            raise InputError(f"{expr} {described(free)}, so '{wanted[-1][1]}' picks nothing.")
        for name, label in wanted:
            axes = [own for own in free if name is None or own.name == self._axis(name).name]
            fitting = [own for own in axes if label in map(as_read, own.labels)]
            if not fitting:
                hint = suggest(label, [known for own in axes for known in own.labels])
                raise InputError(f"{expr} has no group '{label}'. {hint}")
            if len(names := sorted({own.name for own in fitting})) > 1:
                raise InputError(
                    f"'{label}' is a group of both {names[0]} and {names[1]}. Say which, as in "
                    f"{expr}[{names[0]}='{label}']."
                )
            axis = min(fitting, key=lambda own: own.is_column)
            chosen[axis] = list(map(as_read, axis.labels)).index(label)
            free.remove(axis)
        if any(own.is_column and self._axis(own.name) not in free for own in free):
            raise InputError(f"{expr} is a matrix. Give the label of a row and that of a column.")
        return apply("pick", expr, value=Pick(tuple(chosen), tuple(chosen.values())))

    def _product(self, left: Expr, right: Expr) -> Expr:
        if self._column(left) and self._column(right):
            return Expr("matmul", (left, right))  # It waits for a vector.
        if self._column(left):
            return self._applied(left, right, transposed=False)
        if self._column(right):
            return self._applied(right, left, transposed=True)
        if len(own := self.dimensions(left)) == 2:
            return apply("sum", left * right, value=Sum((self._second_axis(left, own),)))
        raise InputError(
            f"@ needs a matrix, but {left} {described(own)}. Declare one as "
            'C = { by = ["age", "age"], values = [[...], ...] }, or multiply with *.'
        )

    def _second_axis(self, expr: Expr, own: Dimensions) -> Dimension:
        """Of a table by two different axes, as it was declared."""
        declared = (self._of_name(name) for name in expr.names)
        seconds = {axes[1] for axes in declared if len(axes) == 2} or {own[1]}
        if len(seconds) > 1:
            raise InputError(f"({expr}) @ ... has no one second axis. Write sum(..., axis).")
        return seconds.pop()

    def _applied(self, matrix: Expr, vector: Expr, *, transposed: bool) -> Expr:
        """Factors stay outside the product, so that no path needs a matrix of its own."""
        terms: dict[Expr, list[Expr]] = {}
        for weight, part in self._terms(matrix):
            if part.op == "matmul" and part.value is None:
                terms.setdefault(weight, []).append(part)
            else:
                plain = terms.setdefault(weight, [])
                alike = next((k for k, other in enumerate(plain) if other.op != "matmul"), None)
                if alike is None:
                    plain.append(part)
                else:
                    plain[alike] += part

        def product(part: Expr, vector: Expr) -> Expr:
            if part.op == "matmul" and part.value is None:
                for inner in part.args if transposed else part.args[::-1]:
                    vector = self._applied(inner, vector, transposed=transposed)
                return vector
            column = cast(Dimension, self._column(matrix))
            return apply(
                "matmul", part, vector, value=Product(self._axis(column.name), column, transposed)
            )

        return total(
            product(part, weight * vector) if transposed else weight * product(part, vector)
            for weight, parts in terms.items()
            for part in parts
        )

    def _terms(self, matrix: Expr) -> list[tuple[Expr, Expr]]:
        """`matrix` as a sum of weights that have no columns, each times a matrix."""

        def weighted(weight: Expr, part: Expr) -> list[tuple[Expr, Expr]]:
            return [(weight * own, inner) for own, inner in self._terms(part)]

        is_matrix = [arg is ZERO or self._column(arg) is not None for arg in matrix.args]
        match matrix.op, matrix.args, is_matrix:
            case "add", (u, v), [True, True]:
                return self._terms(u) + self._terms(v)
            case "mul", (u, v), [True, False]:
                return weighted(v, u)
            case "mul", (u, v), [False, True]:
                return weighted(u, v)
            case "div", (u, v), [True, False]:
                return weighted(1 / v, u)
            case "where", (test, u, v), [False, True, True]:
                return weighted(apply("where", test, 1, 0), u) + weighted(
                    apply("where", test, 0, 1), v
                )
        return [] if matrix is ZERO else [(ONE, matrix)]
