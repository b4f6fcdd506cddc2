import numpy as np
import pytest

from jaxepi.numerics.eigenvalues import spectrum

RANDOM = np.random.default_rng(0)
CYCLE = np.roll(np.eye(4), 1, axis=0) - np.eye(4)
STIFF = np.diag([-1e3, -1, -1e-5, 0]) + np.diag([1e3, 1, 1e-5], -1)


@pytest.mark.parametrize("matrices", [[CYCLE, STIFF, 0 * CYCLE], RANDOM.normal(size=(200, 4, 4))])
def test_the_spectrum_is_that_of_numpy(matrices):
    for matrix in matrices:
        expected = np.sort(np.linalg.eigvals(matrix).real)
        np.testing.assert_allclose(np.sort(np.asarray(spectrum(matrix)).real), expected, atol=1e-8)
