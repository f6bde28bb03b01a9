"""Your own loss and optimiser around `price`: σ and α from three premiums, by Adam."""

import jax
import jax.numpy as jnp
import optax

import jaxswing as js

jax.config.update("jax_enable_x64", True)

STEPS = 200

# Made-up premiums of one 30-day swing, for three first days. The nearest mostly reflects σ, and
# the furthest σ²/α.
first_days = jnp.array([1.0, 60.0, 240.0])
quoted = jnp.array([20.0, 31.2, 34.4])
market = js.Market(forward=20.0)


def premium(model, first_day):
    times = (first_day + jnp.arange(30)) / 365
    contract = js.Swing(times, strike=20.0, per_date=(0, 1), total=(5, 20))
    return js.price(contract, model, market, method=js.ProductTree(sizes=48))


def loss(logs):
    # The optimiser moves logarithms, so the parameters stay positive.
    model = js.GaussianFactors(sigma=jnp.exp(logs[0]), alpha=jnp.exp(logs[1]))
    premiums = jax.vmap(premium, (None, 0))(model, first_days)
    # Huber's loss is linear beyond an error of 2%, so one stale quote cannot take over.
    return optax.huber_loss(premiums / quoted - 1, delta=0.02).sum(), premiums


optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))


@jax.jit
def step(logs, state):
    (value, premiums), gradient = jax.value_and_grad(loss, has_aux=True)(logs)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(logs, updates), state, value, premiums


logs = jnp.log(jnp.array([0.4, 8.0]))
state = optimiser.init(logs)
for count in range(1, STEPS + 1):
    logs, state, value, premiums = step(logs, state)
    if count % 40 == 0:
        sigma, alpha = jnp.exp(logs)
        print(f"step {count:>3}: loss {value:.2e}, sigma {sigma:.4f}, alpha {alpha:.4f}")
print("quoted", quoted, "fitted", premiums.round(2))
