"""The CPU's products and reductions across groups, against NumPy's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.backend.matrix_product import links_of, matrix_product
from jaxepi.backend.reductions import largest_by_path, sum_along


def matrix_with(size, entries):
    generator, matrix = np.random.default_rng(size), np.zeros(size * size)
    matrix[generator.permutation(size * size)[:entries]] = generator.normal(size=entries)
    return matrix.reshape(size, size)


@pytest.mark.parametrize("size", [1, 7, 130])
def test_a_product_is_the_same_whether_or_not_its_links_fit(size):
    vectors = jnp.asarray(np.random.default_rng(0).normal(size=(size, 3)))
    room = len(links_of(jnp.zeros((size, size), bool))) - 1

    @jax.jit
    def both(matrix):
        product = functools.partial(matrix_product, matrix, vectors, links_of(matrix != 0))
        return product(), product(transposed=True)

    for entries in (0, room, room + 1, size * size):
        matrix = matrix_with(size, entries)
        np.testing.assert_allclose(both(matrix), [matrix @ vectors, matrix.T @ vectors], atol=1e-12)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_an_entry_that_is_zero_has_its_derivative(jacobian):
    matrix, vectors = matrix_with(6, 5), np.random.default_rng(0).normal(size=(6, 2))

    def twice(matrix, vectors):
        first = matrix_product(matrix, vectors, links_of(matrix != 0))
        return matrix_product(matrix, first**2, transposed=True)

    found = jax.jit(jacobian(twice, (0, 1)))(matrix, vectors)
    expected = jax.jit(jacobian(lambda m, v: m.T @ (m @ v) ** 2, (0, 1)))(matrix, vectors)
    for own, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, plain, atol=1e-12)


def test_each_matrix_of_a_batch_has_its_own_zeros():
    matrices, vectors = np.stack([matrix_with(6, 3), matrix_with(6, 7).T]), jnp.eye(6)
    product = jax.vmap(lambda matrix: matrix_product(matrix, vectors, links_of(matrix != 0)))
    np.testing.assert_array_equal(jax.jit(product)(matrices), matrices)


@pytest.mark.parametrize("size", [1, 16, 37])
def test_sums_and_maxima_miss_no_entry(size):
    values = np.eye(2 * size).reshape(2, size, 2 * size)
    found = jax.jit(lambda x: (sum_along(x, (0, -2)), largest_by_path(x), largest_by_path(x > 0)))
    for result in found(values):
        np.testing.assert_array_equal(result.ravel(), np.ones(2 * size))
