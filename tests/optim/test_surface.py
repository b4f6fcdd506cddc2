import numpy as np

from jaxepi.optim.noisy_quadratic import climb


def test_passes_that_collapse_do_not_move_the_peak_or_its_curvature():
    random = np.random.default_rng(0)
    peak, information = np.array([0.3, -0.2]), np.array([[100.0, 30.0], [30.0, 25.0]])

    def values(points):
        fall = 0.5 * np.einsum("pi,ij,pj->p", points - peak, information, points - peak)
        collapsed = random.uniform(size=len(points)) < 0.05
        return random.normal(-fall, 0.2) - 30_000 * collapsed

    limit = np.full(2, 10.0)
    point, found, converged = climb(values, np.zeros(2), -limit, limit, random)
    assert converged
    # Within a quarter of a standard error of the estimates.
    assert (point - peak) @ information @ (point - peak) < 0.25**2
    np.testing.assert_allclose(found, information, rtol=0.25)
