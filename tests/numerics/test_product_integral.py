"""Products of step matrices, against plain loops."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksurvtrans._numerics.product_integral import StepProducts, expected_reward, occupation

FORWARD = [(2, 0), (2, 1), (0, 1)]


@pytest.mark.parametrize("n_steps", [0, 1, 2, 37])
@pytest.mark.parametrize("empties", [False, True])
@pytest.mark.parametrize("moves", [FORWARD, [*FORWARD, (0, 2)]])
def test_occupation_and_its_transpose(moves, empties, n_steps):
    rng = np.random.default_rng(0)
    chances = rng.uniform(0, 0.3, (len(moves), 4, n_steps))
    if empties:
        chances[2:, :, 5:6] = 1 / (len(moves) - 2)
    matrices = np.tile(np.eye(3), (4, n_steps, 1, 1))
    for chance, (a, b) in zip(chances, moves, strict=True):
        matrices[..., a, b] += chance
        matrices[..., a, a] -= chance
    initial, reward = rng.dirichlet(np.ones(3), 4).T, rng.normal(size=(3, 4, n_steps + 1))
    forward, backward = [initial], [reward[..., -1]]
    for k in range(n_steps):
        forward.append(np.einsum("ar,rab->br", forward[-1], matrices[:, k]))
        later = np.einsum("rab,br->ar", matrices[:, -1 - k], backward[-1])
        backward.append(later + reward[..., -2 - k])
    entries = {(a, b): matrices[..., a, b] for a, b in [*moves, *((a, a) for a, _ in moves)]}
    assert_allclose(occupation(initial, entries), np.stack(forward, -1), atol=1e-13)
    found = expected_reward(reward, entries)
    assert_allclose(found, np.stack(backward[::-1], -1), atol=1e-12)


@pytest.mark.parametrize("n_steps", [1, 8, 21])
@pytest.mark.parametrize("size", [1, 3])
def test_covariances_and_products_over_any_stretch(size, n_steps):
    matrices, source = np.random.default_rng(1).uniform(0, 0.6, (2, n_steps, size, size))
    steps, expected = StepProducts(matrices), [source[0]]
    for matrix, added in zip(matrices[1:], source[1:], strict=True):
        expected.append(matrix.T @ expected[-1] @ matrix + added)
    assert_allclose(steps.run(source, both_sides=True), expected)
    start, stop = np.triu_indices(n_steps + 1)
    pairs = zip(start, stop, strict=True)
    assert_allclose(
        steps.between(start, stop), [reduce(np.dot, matrices[a:b], np.eye(size)) for a, b in pairs]
    )
