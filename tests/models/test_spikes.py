import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import gammaincc
from scipy.stats import poisson

import jaxswing as js
from jaxswing.methods.product.jump_axis import JumpAxis
from tests.cases import days
from tests.models.test_spikes_references import fourier_strip, log_mean, ou_variance, quantlib_case

USUAL = (6.0, 0.3, 150.0)
DAILY = days(12, first=1)
# Days between dates, and (intensity, mean_size, decay).
CASES = [
    (1, USUAL),
    (1 / 24, USUAL),
    (30, USUAL),
    (1, (50.0, 0.3, 20.0)),
    (7, (6.0, 0.3, 0.0)),
    (1, (50.0, 0.9, 1000.0)),
    (2, (6.0, 0.9, 2.0)),
    (30, (50.0, 0.6, 50.0)),
    (1, (0.0, 0.3, 150.0)),
    (1, (6.0, 0.0, 150.0)),
]


def spikes(jumps=USUAL, model=None):
    model = js.GaussianFactors(0.7, 4.0) if model is None else model
    return js.Spikes(model, intensity=jumps[0], mean_size=jumps[1], decay=jumps[2])


def free_swing(times, strike=20.0, side="buy"):
    return js.Swing(times, strike=strike, per_date=(0, 1), total=(0, len(times)), side=side)


def exact_strip(times, strike, jumps):
    return fourier_strip(times, 20.0, strike, ou_variance(times, 0.7, 4.0), jumps)


@pytest.mark.parametrize(("step", "jumps"), CASES)
@pytest.mark.parametrize("double", [True, False])
def test_call_strip_matches_a_fourier_integral(step, jumps, double):
    for strike in (20.0, 22.0):
        exact = exact_strip(step * DAILY, strike, jumps)
        with jax.enable_x64(double):
            inputs = free_swing(step * DAILY, strike), spikes(jumps), js.Market(20.0)
            premium = js.price(*inputs)
            assert premium.dtype == (np.float64 if double else np.float32)
            assert float(premium) == pytest.approx(exact, rel=5e-4)
            if double:
                assert js.call_strip(*inputs) == pytest.approx(exact, rel=1e-7)


def test_puts_with_a_shift_follow_from_parity():
    model = spikes(model=js.GaussianFactors(0.7, 4.0, shift=22.0))
    inputs = free_swing(DAILY, -1.0, "sell"), model, js.Market(-2.0)
    exact = exact_strip(DAILY, 21.0, USUAL) + len(DAILY)
    assert js.call_strip(*inputs) == pytest.approx(exact, rel=1e-7)
    assert js.price(*inputs) == pytest.approx(exact, rel=5e-4)


@pytest.mark.slow
def test_spikes_on_an_indexed_strike():
    model = js.IndexedStrike(js.GaussianFactors(0.7, 4.0), sigma=0.3, alpha=4.0, correlation=0.6)
    variance = ou_variance(DAILY, np.sqrt(0.7**2 + 0.3**2 - 2 * 0.6 * 0.7 * 0.3), 4.0)
    exact = fourier_strip(DAILY, 20.0, 21.0, variance, USUAL)
    inputs = free_swing(DAILY, 21.0), spikes(model=model), js.Market(20.0)
    assert js.call_strip(*inputs) == pytest.approx(exact, rel=1e-7)
    assert js.price(*inputs) == pytest.approx(exact, rel=5e-4)


@pytest.mark.parametrize("strike", [-1.0, 17.0, 20.0, 40.0])
@pytest.mark.parametrize("sigma", [0.0, 1e-6])
def test_closed_form_without_gaussian_variance(strike, sigma):
    # With no decay, n jumps sum to a gamma variable.
    times, count, size = days(24)[:, None], np.arange(1, 40), 0.3
    floor = 20 * np.exp(-log_mean(times, 1.0, 6.0, size, 0.0))
    needed = np.log(np.maximum(strike / floor, 1.0)) / size
    calls = floor * (1 - size) ** -count * gammaincc(count, needed * (1 - size))
    calls -= strike * gammaincc(count, needed)
    exact = np.sum(poisson.pmf(count, 6 * times) * calls)
    exact += np.sum(np.exp(-6 * times) * np.maximum(floor - strike, 0))
    model = spikes((6.0, size, 0.0), js.GaussianFactors(sigma, 4.0))
    found = js.call_strip(free_swing(days(24), strike), model, js.Market(20.0))
    assert found == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    "jumps", [USUAL, (6.0, 0.9, 5.0), (0.0, 0.3, 150.0), (6.0, 0.0, 150.0), (6.0, 0.3, 0.0)]
)
@pytest.mark.slow
def test_gradients_match_the_fourier_integral(jumps):
    # Shifted, the forward is 20 and the strike 21, which leaves today's option worthless.
    scale = js.DeliveryScale([0.0, 0.02], [1.0, 1.0])
    model = spikes(jumps, js.GaussianFactors(0.7, 4.0, delivery_scale=scale, shift=22.0))
    contract, market = free_swing(days(12), -1.0), js.Market(-2.0)

    def exact(jumps):
        return exact_strip(days(11, first=1), 21.0, jumps)

    bumps = np.diag([1e-3, 1e-5, 1e-3])
    slopes = [(exact(jumps + bump) - exact(jumps - bump)) / (2 * bump.sum()) for bump in bumps]
    found = js.greeks(contract, model, market)
    closed = eqx.filter_grad(lambda model: js.call_strip(contract, model, market))(model)
    for gradient, tolerance in [(found.model, 1e-3), (closed, 1e-5)]:
        by_jumps = [gradient.intensity, gradient.mean_size, gradient.decay]
        np.testing.assert_allclose(by_jumps, slopes, rtol=tolerance, atol=1e-5)
    # σ, α, the scales and the shift. Large spikes dwarf them, so the premium sets the floor.
    np.testing.assert_allclose(
        ravel_pytree(found.model.model)[0],
        ravel_pytree(closed.model)[0],
        rtol=1e-3,
        atol=1e-4 * found.premium,
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found.first_order))


@pytest.mark.parametrize("jumps", [USUAL, (50.0, 0.2, 0.0), (1000.0, 0.1, 30.0)])
def test_samples_have_the_exact_law(jumps):
    start = jnp.tile(jnp.array([0.0, 0.5]), (20_000, 1))
    later = jax.jit(js.Spikes.advance)(spikes(jumps), jax.random.key(0), start, 0.25, 0.35)
    added = np.asarray(later[:, 1]) - 0.5 * np.exp(-0.1 * jumps[2])
    for power in (-2.0, -0.5, 0.5):
        samples = np.exp(power * added)
        error = samples.mean() - np.exp(log_mean(0.1, power, *jumps))
        assert abs(error) < 4 * samples.std() / np.sqrt(len(samples))


@jax.jit
def shares_two_ways(model, key):
    axis = JumpAxis(model, jnp.array([0.1, 0.12]), 12)
    earlier, date = jnp.full((20_000, 2), 0.4), jnp.array(1)
    later = model.advance(key, earlier, 0.1, 0.12)
    left, along = axis.bracket(later[:, 1])
    hats = (
        jax.nn.one_hot(left, 12) * (1 - along[:, None])
        + jax.nn.one_hot(left + 1, 12) * along[:, None]
    )
    expected = axis.expected_shares(date, earlier[:, 1], jax.random.fold_in(key, 1))
    return hats, expected, axis.grid.levels


@pytest.mark.parametrize("jumps", [USUAL, (100.0, 0.3, 30.0), (50.0, 0.2, 0.0), (0.0, 0.3, 9.0)])
def test_expected_shares_have_no_bias(jumps):
    hats, expected, levels = map(np.asarray, shares_two_ways(spikes(jumps), jax.random.key(1)))
    noise = np.sqrt((hats.var(axis=0) + expected.var(axis=0)) / len(hats))
    # The floor allows for nodes so far out that no sample reaches them.
    assert np.all(np.abs(hats.mean(axis=0) - expected.mean(axis=0)) < 4 * noise + 3e-5)
    spots = expected @ np.exp(levels)
    exact = np.exp(0.4 * np.exp(-0.02 * jumps[2]) + log_mean(0.02, 1.0, *jumps))
    assert abs(spots.mean() - exact) < 4 * spots.std() / np.sqrt(len(spots)) + 1e-10


@pytest.mark.slow
def test_a_constrained_premium_lies_within_its_bounds():
    inputs = quantlib_case(range(4, 25, 4), (2, 3), 0.7, 4.0, USUAL)
    premium = js.price(*inputs)
    found = js.bounds(*inputs, paths=500, method=js.ProductTree(sizes=48, jump_size=24))
    assert found.lower - 3 * found.lower_error < premium < found.upper + 3 * found.upper_error
    assert max(found.upper - found.lower, found.lower_error, found.upper_error) < 2e-3 * premium


def test_the_jump_axis_has_its_own_size():
    method = js.ProductTree(sizes=30, jump_size=12).resolve(spikes(), jnp.asarray(DAILY))
    assert (method.nodes, method.scaled(1.5).nodes) == (30 * 12, 45 * 18)
    assert method.resolve(spikes().model, jnp.asarray(DAILY)).nodes == 30
    with pytest.raises(js.InputError, match="jump_size: must be at least"):
        js.ProductTree(jump_size=2)


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        ((6.0, 1.0, 150.0), "mean_size: must be below 1.*no finite mean"),
        ((6.0, -0.1, 150.0), "mean_size: must be at least 0"),
        ((-1.0, 0.3, 150.0), "intensity: must be at least 0"),
        ((1e6, 0.3, 150.0), "intensity: must be at most"),
        ((6.0, 0.3, -1.0), "decay: must be at least 0"),
        ((140.0, 0.9, 0.0), "model: spikes this frequent.*use jump_size="),
    ],
)
def test_bad_parameters_raise_or_give_nan_when_traced(jumps, message):
    with pytest.raises(js.InputError, match=message):
        premium_of(jumps)
    assert np.isnan(traced_premium(np.array(jumps)))
    assert np.isfinite(traced_premium(np.array(USUAL)))


def premium_of(jumps):
    return js.price(free_swing(DAILY), spikes(jumps), js.Market(20.0))


traced_premium = jax.jit(premium_of)


def test_spikes_do_not_nest():
    with pytest.raises(js.InputError, match="model: expected GaussianFactors or IndexedStrike"):
        spikes(model=spikes())


def test_the_premium_lowers_for_accelerators():
    exported = jax.export.export(traced_premium, platforms=["cuda", "tpu"])(np.array(USUAL))
    assert "callback" not in exported.mlir_module()


def test_only_the_closed_forms_in_float64_need_complex128():
    def program(verb):
        def premium(sigma):
            model = spikes(model=js.GaussianFactors(sigma, 4.0))
            return verb(js.Swing([0.1, 0.2], 20.0, (0, 1)), model, js.Market(20.0))

        return str(jax.make_jaxpr(premium)(0.7))

    assert "c128" in program(js.call_strip) and "c128" not in program(js.price)
    with jax.enable_x64(False):
        assert "c128" not in program(js.call_strip)


def test_sigma_alone_can_be_traced():
    def premium(sigma, jumps=USUAL):
        model = spikes(jumps, model=js.GaussianFactors(sigma, 4.0))
        return js.price(free_swing(DAILY), model, js.Market(20.0))

    assert jax.jit(premium)(0.7) == pytest.approx(float(premium(0.7)), rel=1e-12)
    with pytest.raises(js.InputError, match="model: spikes this frequent"):
        jax.jit(lambda sigma: premium(sigma, (140.0, 0.9, 0.0)))(0.7)
