"""The power of c with which an expression goes, as some of its names are multiplied by c."""

import math
from collections.abc import Collection

from jaxepi.expr.graph import COMPARISONS, ZERO, Expr, fold


def _order(expr: Expr, names: Collection[str], *, small: bool) -> float:
    """Names are taken to be positive, and terms not to cancel. What is unknown counts as linear."""
    leading, trailing = (min, max) if small else (max, min)

    def visit(node: Expr, orders: list[float]) -> float:
        if node is ZERO:
            return math.inf if small else -math.inf
        if node.names.isdisjoint(names):
            return 0
        match node.op:
            case "add" | "sub" | "neg" | "abs" | "max" | "regime" | "sum" | "pick" | "by_group":
                return leading(orders)
            case "min":
                return trailing(orders)
            case "where":
                return leading(orders[1:])
            case "mul" | "matmul":
                return orders[0] + orders[1]
            case "div":
                return orders[0] - orders[1]
            case "sqrt":
                return orders[0] / 2
            case "pow" if node.args[1].op == "constant":
                return orders[0] * node.args[1].number
            case "pow":
                return orders[0] or 1
            case "tanh" | "expm1" | "log1p" | "sin":
                return max(orders[0], 0) if small else min(orders[0], 0)
            case op if op in ("exp", "cos", "log", *COMPARISONS):
                return 0
        return 1

    return fold(expr, visit)


def order_at_zero(expr: Expr, names: Collection[str]) -> float:
    return _order(expr, names, small=True)


def order_at_infinity(expr: Expr, names: Collection[str]) -> float:
    return _order(expr, names, small=False)


def summands(expr: Expr) -> list[Expr]:
    """The terms of a sum; anything else is its own only term."""
    return fold(expr, lambda node, parts: parts[0] + parts[1] if node.op == "add" else [node])
