"""The engine's hand-written derivatives against autodiff of the plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxswing.engine import allowance, band, blocks, choice

LIVE, SKIP, LEVELS = np.True_, 2, 7


def pulled_back(function, values, mass):
    def both(values):
        found, pull = jax.vjp(function, values)
        return found, pull(mass)[0]

    return jax.jit(both)(values)


@pytest.mark.parametrize("count", [3, pytest.param(2 * band.BLOCK, marks=pytest.mark.slow)])
def test_sums_and_maxima_over_a_band(count):
    rng = np.random.default_rng(count)
    values, mass = rng.normal(size=(2, SKIP + LEVELS + count + 1)), rng.normal(size=(2, LEVELS))
    rows = rng.normal(size=(count, LEVELS))

    def ours(x):
        return band.band_sum(SKIP, LIVE, x, rows) * band.band_max(SKIP, LIVE, x, rows)

    def plain(x):
        near = x[:, SKIP + np.arange(count)[:, None] + np.arange(LEVELS)]
        return (near * rows[None]).sum(axis=1) * (near - rows[None]).max(axis=1)

    for found, right in zip(*(pulled_back(f, values, mass) for f in (ours, plain)), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12)


def test_blocks_that_overlap_count_each_level_once(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 10)
    rng, near, wanted = np.random.default_rng(0), band.Band(-1, 3), np.array([5, 21], np.int32)
    values, mass = rng.normal(size=(2, 2, 23, 3))
    mass[:, :5] = mass[:, 22:] = 0
    assert blocks.block_size(values, near) == 6

    def work(x):
        return lambda first, read: jnp.sin(read[:, :-2]) * read[:, 2:] * x[0, 0, 0]

    found = pulled_back(lambda x: blocks.in_blocks(work(x), x, near, wanted), values, mass)
    right = pulled_back(lambda x: work(x)(1, x), values, mass[:, 1:-1])
    np.testing.assert_allclose(found[0][:, 5:22], right[0][:, 4:])
    np.testing.assert_allclose(found[1], right[1], atol=1e-12)


@pytest.mark.parametrize("per_cell", [None, 3])
def test_moves_that_spend_an_allowance(per_cell, monkeypatch):
    rng, count, size = np.random.default_rng(1), 4, 9
    values, mass = (
        rng.normal(size=(2, LEVELS + count + 1, size)),
        rng.normal(size=(2, LEVELS, size)),
    )
    amounts = rng.uniform(0.3, 2.6, (count, LEVELS)).cumsum(axis=0)  # some pass the whole allowance
    barred = choice.BARRED * (rng.random((count, LEVELS)) < (0.2 if per_cell else 0))
    moves = allowance.Spending(np.arange(1, count + 1, dtype=np.int32), amounts, barred)

    def worth(x):
        return allowance.best_spending(
            LIVE, x, moves, 0.7 * x[:, :LEVELS], per_cell and allowance.Partial(per_cell, per_cell)
        )

    found = pulled_back(worth, values, mass)
    monkeypatch.setattr(
        allowance, "_best", lambda last, _, *rest: allowance._best_and_choice(last, *rest)[0]
    )
    np.testing.assert_allclose(found[1], pulled_back(worth, values, mass)[1], atol=1e-12)
    assert np.count_nonzero(found[1]) > mass.size / 2
