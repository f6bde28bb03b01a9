"""An oil-indexed supply agreement, from its deal file to its hedges in gas and in oil.

The buyer pays a formula on Brent, and so is long gas and short oil. The deal file has the terms,
both curves, and the oil prices that the first strike has already averaged.
"""

from pathlib import Path

import jax
import numpy as np

import jaxswing as js
from jaxswing import desk

jax.config.update("jax_enable_x64", True)

deal = desk.read_deal(Path(__file__).with_name("oil_indexed.toml"))
risk = js.greeks(deal.contract, deal.model, deal.market)
errors = risk.standard_errors
print(f"{deal.name}: {risk.premium:,.0f} ± {errors.premium:,.0f} euros")

# A delta is a discounted volume, so the hedge is the opposite trade in each quoted product.
for field, unit in (("forward", "MWh of gas"), ("index", "barrels of oil")):
    products = getattr(deal.market, field).products
    deltas, noise = (np.asarray(getattr(x.market, field).quotes) for x in (risk, errors))
    print(f"\nto hedge, in {unit}")
    for product, delta, error in zip(products, deltas, noise, strict=True):
        print(
            f"  {'sell' if delta > 0 else 'buy':<5}{product:<7}{abs(delta):>11,.0f} ± {error:,.0f}"
        )

print(f"\nvega: {risk.vega[0] / 100:,.0f} a point of gas, {risk.model.sigma[0] / 100:,.0f} of oil")
