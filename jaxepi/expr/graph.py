"""The expression graph that every flow, noise level and initial value is stored as.

Nodes are interned, so equal expressions are one object and hash and compare in constant time.
Every algorithm on them is a `fold`, which does not recurse.
"""

import math
import operator
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar, cast
from weakref import WeakValueDictionary

from jaxtyping import Array

from jaxepi.expr.across import Listed, Pick, Product, Sum
from jaxepi.expr.network import NetworkCall
from jaxepi.expr.symbols import TIME

T = TypeVar("T")

COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
UNARY = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "expm1", "log1p", "floor")
# They reach across groups. The first three are linear, and the last is so in either argument.
LINEAR_ACROSS = ("sum", "pick", "by_group")
ACROSS = (*LINEAR_ACROSS, "matmul")


class Expr:
    """One node: an operation and its arguments.

    `value` holds the `number` of a "constant", the `name` of a "symbol", or the `function` of a
    "call". A "read" calls a table or a network by `name`, and becomes a "lookup" or a "call".
    A "regime" node has one argument for each regime. One of `ACROSS` holds the names that were
    written, or once they are resolved its operation from `across`. Build nodes with `constant`,
    `symbol`, `apply` or Python's arithmetic, all of which simplify as they go.
    """

    __slots__ = ("__weakref__", "args", "names", "op", "value")
    op: str
    args: tuple["Expr", ...]
    value: Hashable
    names: frozenset[str]

    def __new__(cls, op: str, args: tuple["Expr", ...] = (), value: Hashable = None) -> "Expr":
        with _INTERNING:
            node = _NODES.get(key := (op, args, value, type(value)))
            if node is None:
                node = _NODES[key] = super().__new__(cls)
                node.op, node.args, node.value = op, args, value
                own = (
                    [str(value)]
                    if op in ("symbol", "read")
                    else getattr(value, "names", ())
                    if op == "lookup" or isinstance(value, NetworkCall)
                    else ()
                )
                node.names = frozenset(own).union(*(arg.names for arg in args))
            return node

    @property
    def number(self) -> float:
        return cast(float, self.value)

    @property
    def name(self) -> str:
        return cast(str, self.value)

    @property
    def function(self) -> Callable[..., Array]:
        return cast(Callable[..., Array], self.value)

    def __reduce__(self) -> tuple[object, ...]:
        return Expr, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return fold(self, _format)[0]

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("add", other, self)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("mul", other, self)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Expr":
        return apply("div", other, self)

    def __pow__(self, other: "Expr | float") -> "Expr":
        return apply("pow", self, other)

    def __neg__(self) -> "Expr":
        return apply("neg", self)


_NODES: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()
_INTERNING = threading.RLock()


def constant(value: float) -> Expr:
    return Expr("constant", value=float(value) + 0.0)


def symbol(name: str) -> Expr:
    return Expr("symbol", value=name)


class Unchanged(str):
    """The name of a symbol that stands for its declared value, whatever interventions do."""


ZERO, ONE = constant(0), constant(1)

_ON_NUMBERS: dict[str, Callable] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "mod", *COMPARISONS)},
    **{op: getattr(math, op) for op in UNARY if op != "abs"},
    "div": operator.truediv,
    "pow": math.pow,
    "abs": abs,
    "min": min,
    "max": max,
}


def apply(op: str, *operands: "Expr | float", value: Hashable = None) -> Expr:
    """The node `op(*operands)`, with constants folded and zeros and ones removed."""
    args = tuple(arg if isinstance(arg, Expr) else constant(arg) for arg in operands)
    if op in _ON_NUMBERS and all(arg.op == "constant" for arg in args):
        try:
            return constant(_ON_NUMBERS[op](*(arg.number for arg in args)))
        except (ArithmeticError, ValueError):
            pass  # Left as it is, to be reported as a value that is not finite.
    if op == "by_group" and isinstance(value, Listed) and set(args) == {ZERO}:
        # A matrix of zeros is still a matrix.
        return Expr(op, args, value) if any(own.is_column for own in value.over) else ZERO
    return _simplified(op, args) or Expr(op, args, value)


def _simplified(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first, last = (args[0], args[-1]) if args else (ZERO, ZERO)
    match op:
        case "add" if ZERO in args:
            return last if first is ZERO else first
        case "sub" if first is last:
            return ZERO
        case "sub" if ZERO in args:
            return -last if first is ZERO else first
        case "mul" | "matmul" if ZERO in args:
            return ZERO
        case "sum" | "pick" if first is ZERO:
            return ZERO
        case "mul" if ONE in args:
            return last if first is ONE else first
        case "div" if first is ZERO or last is ONE:
            return first
        case "mod" if first is ZERO:
            return ZERO
        case "pow" if last is ONE:
            return first
        case "pow" if last is ZERO:
            return ONE
        case "neg" if first.op == "neg":
            return first.args[0]
        case "where" if first.op == "constant":
            return args[1] if first.number else last
        case "where" if args[1] is last:
            return last
        case "regime" if len(set(args)) == 1:
            return first
    return None


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def fold(root: Expr, visit: Callable[[Expr, list[T]], T], done: dict[Expr, T] | None = None) -> T:
    """Call `visit(node, results of its arguments)` once for each node, leaves first.

    Passing the same `done` to several folds shares their common subexpressions.
    """
    done = {} if done is None else done
    stack = [root]
    while stack:
        node = stack[-1]
        if node in done:
            stack.pop()
        elif waiting := [arg for arg in node.args if arg not in done]:
            stack.extend(reversed(waiting))
        else:
            done[node] = visit(node, [done[arg] for arg in node.args])
    return done[root]


def rebuild(node: Expr, args: list[Expr]) -> Expr:
    """`node` with other arguments."""
    return apply(node.op, *args, value=node.value) if args else node


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        return replacements.get(node.name, node) if node.op == "symbol" else rebuild(node, args)

    return expr if expr.names.isdisjoint(replacements) else fold(expr, visit)


def unchanged(expr: Expr, names: Iterable[str] | None = None) -> Expr:
    """`expr` with `names`, by default all, at their declared values."""
    chosen = expr.names - {TIME} if names is None else names
    return substitute(expr, {name: symbol(Unchanged(name)) for name in chosen})


def in_regime(expr: Expr, regime: int, rename: Callable[[str], Expr]) -> Expr:
    """`expr` as it is in one regime, with each name replaced by `rename`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "symbol":
            renamed = rename(node.name)
            return unchanged(renamed) if isinstance(node.value, Unchanged) else renamed
        return args[regime] if node.op == "regime" else rebuild(node, args)

    return fold(expr, visit)


def nodes(*exprs: Expr) -> list[Expr]:
    """Every node of `exprs` once, each after its operands."""
    seen: dict[Expr, None] = {}
    for expr in exprs:
        fold(expr, lambda *_: None, seen)
    return list(seen)


def uses(expr: Expr, *ops: str) -> bool:
    """Whether any node of `expr` is one of `ops`."""
    return fold(expr, lambda node, below: node.op in ops or any(below))


_INFIX = {
    **{op: (f" {sign} ", 0) for op, sign in COMPARISONS.items()},
    "add": (" + ", 1),
    "sub": (" - ", 1),
    "mul": (" * ", 2),
    "div": (" / ", 2),
    "mod": (" % ", 2),
    "matmul": (" @ ", 2),
    "pow": ("**", 4),
}
_SIGN, _ATOM = 3, 5


def _picked(value: Hashable) -> str:
    if isinstance(value, Pick):
        pairs = zip(value.over, value.indices, strict=True)
        value = tuple((own.name, own.labels[index]) for own, index in pairs)
    return ", ".join(
        f"{axis}=" * bool(axis) + (f'"{label}"' if "'" in label else f"'{label}'")
        for axis, label in cast(tuple[tuple[str | None, str], ...], value)
    )


def _format(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    """The text of a node, which `parse` reads back, and how tightly it binds."""

    def bound(index: int, least: int) -> str:
        text, strength = args[index]
        return text if strength >= least else f"({text})"

    if node.op == "constant":
        text = "pi" if node.number == math.pi else repr(node.number).removesuffix(".0")
        return text, _SIGN if node.number < 0 else _ATOM
    if node.op == "symbol":
        return node.name, _ATOM
    if node.op == "lookup":
        return f"{getattr(node.value, 'name', 'piece')}({args[0][0]})", _ATOM
    if node.op == "neg":
        return "-" + bound(0, _SIGN + 1), _SIGN
    if node.op == "sum":
        over = node.value.over if isinstance(node.value, Sum) else ()
        names = node.value if isinstance(node.value, tuple) else [own.name for own in over]
        names = () if any(own.is_column for own in over) else names
        return f"sum({', '.join([args[0][0], *names])})", _ATOM
    if node.op == "pick":
        return f"{bound(0, _ATOM)}[{_picked(node.value)}]", _ATOM
    if isinstance(node.value, Product) and node.value.transposed:
        return f"{bound(1, 2)} @ {bound(0, 3)}", 2
    if node.op in _INFIX:
        sign, strength = _INFIX[node.op]
        left = strength + (node.op == "pow" or node.op in COMPARISONS)
        return bound(0, left) + sign + bound(1, strength + 1), strength
    listed = ", ".join(text for text, _ in args)
    name = {
        "call": getattr(node.value, "__name__", "function"),
        "regime": "by_regime",
        "read": node.value,
    }
    return f"{name.get(node.op, node.op)}({listed})", _ATOM
