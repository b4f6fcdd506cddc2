"""The scheme that a model asks for, and the drivers that go with it."""

from jaxepi.expr.graph import Expr
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import require
from jaxepi.model.model import Model
from jaxepi.model.parts.counts import BINOMIAL, EXACT
from jaxepi.solve.counts.binomial import BinomialScheme, StepDraws
from jaxepi.solve.counts.exact import Candidates, ExactScheme, check_bounded
from jaxepi.solve.counts.extinction import Extinction
from jaxepi.solve.drivers.driver import Driver
from jaxepi.solve.schemes.patankar import PatankarScheme
from jaxepi.solve.schemes.scheme import Scheme
from jaxepi.solve.whole.channels import channels

_BY_METHOD = {None: PatankarScheme(), BINOMIAL: BinomialScheme(), EXACT: ExactScheme()}


def scheme_of(model: Model) -> Scheme:
    return _BY_METHOD[model.declaration.counts]


def subject(model: Model, otherwise: str) -> str:
    """What a refusal calls the scheme."""
    method = model.declaration.counts
    return f'[counts] method = "{method}"' if method else otherwise


def require_method(model: Model) -> None:
    """Refuse what the method of `[counts]`, if there is one, cannot simulate."""
    if model.declaration.counts:
        require(model, scheme_of(model).supported, subject(model, ""), scheme_of(model).cures)


def count_drivers(declaration: Declaration, integrands: tuple[Expr, ...]) -> tuple[Driver, ...]:
    if not declaration.counts:
        return ()
    watching = (Extinction(),) if declaration.infected else ()
    if declaration.counts == BINOMIAL:
        return (*watching, StepDraws())
    check_bounded(declaration)
    return (*watching, Candidates(channels(declaration, integrands)))
