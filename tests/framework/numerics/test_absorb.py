import numpy as np
import pytest

from caremarket.numerics import Absorber


def dummies(factors):
    return np.hstack([labels[:, None] == np.unique(labels) for labels in factors]).astype(float)


def designs():
    random = np.random.default_rng(0)
    a, b, c = (random.integers(size, size=400) for size in (60, 12, 5))
    return {
        "one": [a],
        "two": [b, a],
        "three": [a, b, c],
        "disconnected": [a, b + 12 * (a % 3)],
        "nested": [a, a // 10],
        "repeated": [b, b],
        "singletons": [np.append(a[:-2], [98, 99]), np.append(b[:-2], [98, 99])],
        "chain": [np.arange(400) // 4, (np.arange(400) + 2) // 4],
        "text": [a.astype(str).astype(object), b.astype(str).astype(object)],
    }


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", designs())
def test_residuals_and_rank_equal_those_of_explicit_dummies(name, weighted):
    factors, random = designs()[name], np.random.default_rng(1)
    values, weights = random.normal(size=(400, 3)), random.lognormal(size=400) if weighted else None
    design, root = dummies(factors), np.sqrt(weights)[:, None] if weighted else 1.0
    expected = values - design @ np.linalg.lstsq(design * root, values * root)[0]
    absorb = Absorber(factors, weights)
    np.testing.assert_allclose(absorb(values), expected, atol=1e-9)
    np.testing.assert_allclose(absorb(np.asfortranarray(values)), expected, atol=1e-9)
    np.testing.assert_allclose(absorb(values[:, 0]), expected[:, 0], atol=1e-9)
    assert absorb.rank == np.linalg.matrix_rank(design)


def test_no_factors_gives_a_copy():
    values = np.arange(3.0)
    result = Absorber([])(values)
    assert result is not values
    np.testing.assert_array_equal(result, values)
