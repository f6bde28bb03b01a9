"""A differentiable pricer for energy swing (take-or-pay) and storage contracts."""

from jaxswing.contracts.storage import Storage
from jaxswing.contracts.swing import Swing
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.calendar import hours_per_day, payment_dates, schedule
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.discount import DiscountCurve
from jaxswing.market.market import Market
from jaxswing.models.gaussian import DeliveryScale, GaussianFactors
from jaxswing.models.indexed import IndexedStrike
from jaxswing.models.spikes import Spikes
from jaxswing.pricing.chain import price_chain
from jaxswing.pricing.closed_forms import call_strip, swap
from jaxswing.pricing.price import price
from jaxswing.quantization import Grid, optimal_grid
from jaxswing.trees.product import ProductTree

__all__ = [
    "DeliveryScale",
    "DiscountCurve",
    "ForwardCurve",
    "GaussianFactors",
    "Grid",
    "IndexedStrike",
    "InfeasibleError",
    "InputError",
    "Market",
    "ProductTree",
    "Spikes",
    "Storage",
    "Swing",
    "TooLargeError",
    "call_strip",
    "hours_per_day",
    "optimal_grid",
    "payment_dates",
    "price",
    "price_chain",
    "schedule",
    "swap",
]
