"""A square matrix times many vectors, by the way that suits its size and its zeros.

On a CPU a small matrix is a loop over its columns, which `one_kernel` can compile, and one that is
mostly zeros is a loop over the other entries. That list is data and not structure, so one compiled
program serves every pattern, and the derivative in an entry is the same whether or not it is 0.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Int32

from jaxepi.backend.cpu_kernels import on_cpu, one_kernel

# The most rows for which a loop over the columns is about as fast as XLA's own product.
_SMALL = 128
# The columns that one pass of that loop takes.
_COLUMNS = 4
# A loop over the entries is the faster if at most one in so many is not 0.
_SPARSE = 5

Matrix = Float[Array, "size size"]
Vectors = Float[Array, "size vectors"]
# How many entries are not 0, and then their places in the flattened matrix, as far as they fit.
Links = Int32[Array, " capacity"]


def links_of(present: Bool[Array, "size size"]) -> Links:
    """Those of any matrix that is 0 wherever `present` is false."""

    def listed(flat: Array) -> Links:
        def note(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            count, places = carry
            places = lax.dynamic_update_index_in_dim(places, place, count + 1, 0)
            return count + _entry(flat, place), places

        # The spare slot takes all that does not fit.
        start = (jnp.int32(0), jnp.zeros(flat.size // _SPARSE + 2, jnp.int32))
        count, places = lax.fori_loop(jnp.int32(0), jnp.int32(flat.size), note, start)
        return lax.dynamic_update_index_in_dim(places, count, 0, 0)[:-1]

    return one_kernel(listed)(present.ravel())


def matrix_product(
    matrix: Matrix, vectors: Vectors, links: Links | None = None, *, transposed: bool = False
) -> Vectors:
    """`matrix @ vectors`, or with its transpose. Entries that `links` lacks must be 0."""
    is_small = len(matrix) <= _SMALL
    if not on_cpu() or (links is None and not is_small):
        return _dense(matrix, vectors, transposed=transposed)
    dtype, known = jnp.result_type(matrix, vectors), () if links is None else (links,)
    product = _small if is_small else _large
    return product.bind(matrix.astype(dtype), vectors.astype(dtype), *known, transposed=transposed)


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _dense(matrix: Matrix, vectors: Vectors, *_: Links, transposed: bool) -> Vectors:
    return jnp.matmul(matrix.T if transposed else matrix, vectors, precision="highest")


def _by_columns(matrix: Matrix, vectors: Vectors, *_: Links, transposed: bool) -> Vectors:
    passes, left = divmod(len(matrix) - 1, _COLUMNS)

    def added(columns: Matrix, vectors: Vectors) -> Vectors:
        def terms(first: Array | int, count: int) -> Vectors:
            own, rows = (
                lax.dynamic_slice_in_dim(x, first, count, allow_negative_indices=False)
                for x in (columns, vectors)
            )
            return functools.reduce(operator.add, (own[k, :, None] * rows[k] for k in range(count)))

        def add(done: Array, sums: Vectors) -> Vectors:
            return sums + terms(left + 1 + done * _COLUMNS, _COLUMNS)

        first = terms(0, left + 1)
        return lax.fori_loop(0, passes, add, first) if passes else first

    return one_kernel(added)(matrix if transposed else matrix.T, vectors)


def _by_links(matrix: Matrix, vectors: Vectors, links: Links, *, transposed: bool) -> Vectors:
    size = np.int32(len(matrix))

    def added(entries: Array, vectors: Vectors, links: Links) -> Vectors:
        def add(link: Array, sums: Vectors) -> Vectors:
            place = _entry(links, link + 1)
            ends = lax.div(place, size), lax.rem(place, size)
            target, source = ends[::-1] if transposed else ends
            row = _entry(sums, target) + _entry(entries, place) * _entry(vectors, source)
            return lax.dynamic_update_index_in_dim(
                sums, row, target, 0, allow_negative_indices=False
            )

        return lax.fori_loop(jnp.int32(0), links[0], add, jnp.zeros_like(vectors))

    return one_kernel(added)(matrix.ravel(), vectors, links)


def _primitive(name: str, full: Callable[..., Vectors]) -> Primitive:
    """`full` is its way on a CPU with a matrix that has few zeros."""
    product = Primitive(name)

    def on_a_cpu(matrix: Matrix, vectors: Vectors, *links: Links, transposed: bool) -> Vectors:
        if not links:
            return full(matrix, vectors, transposed=transposed)
        ways = (functools.partial(way, transposed=transposed) for way in (_by_links, full))
        return lax.cond(links[0][0] < len(links[0]), *ways, matrix, vectors, *links)

    def differentiate(
        args: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, transposed: bool
    ) -> tuple[Vectors, Vectors]:
        (matrix, vectors, *links), changes = args, []
        if not isinstance(tangents[0], ad.Zero):
            changes.append(_dense(tangents[0], vectors, transposed=transposed))
        if not isinstance(tangents[1], ad.Zero):
            changes.append(product.bind(matrix, tangents[1], *links, transposed=transposed))
        return product.bind(*args, transposed=transposed), functools.reduce(operator.add, changes)

    def transpose(
        cotangent: Vectors | ad.Zero, matrix: Matrix, _: object, *links: Links, transposed: bool
    ) -> list[Array | None]:
        if isinstance(cotangent, ad.Zero):
            return [None] * (2 + len(links))
        result = product.bind(matrix, cotangent, *links, transposed=not transposed)
        return [None, result, *[None] * len(links)]

    def batch(
        args: Sequence[Array], axes: Sequence[int | None], *, transposed: bool
    ) -> tuple[Array, int]:
        (matrix, vectors, *links), (own, axis, *others) = args, axes
        if axis is None or any(other is not None for other in (own, *others)):
            dense = functools.partial(_dense, transposed=transposed)
            return jax.vmap(dense, tuple(axes))(*args), 0
        vectors = jnp.moveaxis(vectors, axis, 1)
        flat = vectors.reshape(len(matrix), -1)
        return product.bind(matrix, flat, *links, transposed=transposed).reshape(vectors.shape), 1

    product.def_impl(_dense)
    product.def_abstract_eval(
        lambda _, vectors, *links, transposed: vectors.update(weak_type=False)
    )
    mlir.register_lowering(product, mlir.lower_fun(_dense, False))
    mlir.register_lowering(product, mlir.lower_fun(on_a_cpu, False), platform="cpu")
    ad.primitive_jvps[product] = differentiate
    ad.primitive_transposes[product] = transpose
    batching.primitive_batchers[product] = batch
    return product


_small = _primitive("jaxepi_small_product", _by_columns)
_large = _primitive("jaxepi_large_product", _dense)
