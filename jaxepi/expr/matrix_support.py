"""Where a matrix that is a formula, such as `road + rail`, must be 0 by its form."""

from collections.abc import Callable

from jaxepi.expr.graph import Expr, fold


def supporting(matrix: Expr, is_matrix: Callable[[Expr], bool]) -> frozenset[str]:
    """Names of matrices such that an entry of `matrix` is 0 if it is in all of them, or none."""

    def visit(node: Expr, parts: list[frozenset[str]]) -> frozenset[str]:
        match node.op:
            case "symbol" if is_matrix(node):
                return node.names
            case "add" | "sub" if all(parts):
                return parts[0] | parts[1]
            case "where" if all(parts[1:]):
                return parts[1] | parts[2]
            case "mul":
                return parts[0] or parts[1]
            case "div":
                return parts[0]
        return frozenset()

    return fold(matrix, visit)


def links_name(support: frozenset[str]) -> str:
    """The entry of a scope that may list where any of these matrices is not 0."""
    return " ".join(["#links", *sorted(support)])
