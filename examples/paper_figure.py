"""Figure 1 of Bardou, Bouthemy and Pagès (2007): the premium over all total bounds.

The paper gives the model and the 30 daily dates, but no forward or strike. Here both are 20.
Writes paper_figure.png to the current directory.
"""

import jax
import numpy as np

import jaxswing as js
from jaxswing import desk

jax.config.update("jax_enable_x64", True)

DATES = 30

contract = js.Swing(np.arange(DATES) / 365, strike=20.0, per_date=(0, 1))
model = js.GaussianFactors(sigma=[0.36, 1.11], alpha=[0.21, 5.4], correlation=-0.11)
market = js.Market(forward=20.0)

surface = js.surface(contract, model, market)
figure = desk.plot_surface(surface, title=f"Swing premium: two factors, {DATES} daily dates")
desk.save_figure(figure, "paper_figure.png")

for total in [(0, 10), (10, 20), (20, 30), (0, 30)]:
    print(f"premium for a total in {total}: {surface(*total):.4f}")
print(f"the last is a strip of calls, worth {js.call_strip(contract, model, market):.4f}")
print("wrote paper_figure.png")
