"""A differentiable pricer for energy swing (take-or-pay) and storage contracts.

The public names are those in the `__all__` of `jaxswing`, `jaxswing.desk` and
`jaxswing.quantization`, and the types in `jaxswing.aliases`. Every other module is private, and may
change in any release.
"""

from jaxswing.books.book import greeks_book, price_book, price_scenarios
from jaxswing.books.totals import BookGreeks
from jaxswing.calibration.history import estimate
from jaxswing.calibration.quote_fit import calibrate
from jaxswing.calibration.quotes import OptionQuote, SwingQuote
from jaxswing.contracts.agreement.contract import SupplyAgreement
from jaxswing.contracts.custom.contract import CustomContract
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.storage.contract import Storage
from jaxswing.contracts.storage.ratchets import Ratchets
from jaxswing.contracts.swing.chain import price_chain
from jaxswing.contracts.swing.closed_forms import call_strip, swap
from jaxswing.contracts.swing.contract import Swing
from jaxswing.contracts.swing.surface import Surface, surface
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.calendar import hours_per_day, payment_dates, schedule
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.discount import DiscountCurve
from jaxswing.market.lead_times import (
    business_day_ahead,
    day_ahead,
    fixing_dates,
    observation_dates,
)
from jaxswing.market.market import Market
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.methods.prebuilt import build_tree
from jaxswing.methods.product import ProductTree
from jaxswing.methods.voronoi.method import VoronoiTree
from jaxswing.models.gaussian import DeliveryScale, GaussianFactors
from jaxswing.models.indexed import IndexedStrike
from jaxswing.models.paths import Paths
from jaxswing.models.process import Process
from jaxswing.models.spikes import Spikes
from jaxswing.pricing.fair_strike import fair_strike
from jaxswing.pricing.price import price
from jaxswing.pricing.valuation import Valuation, value
from jaxswing.quantization import Grid, optimal_grid
from jaxswing.risk.backtest import backtest
from jaxswing.risk.bounds import Bounds, bounds
from jaxswing.risk.explain import explain
from jaxswing.risk.greeks import Greeks, greeks
from jaxswing.risk.policy import Policy, policy
from jaxswing.risk.rolling import RollingIntrinsic, rolling_intrinsic
from jaxswing.risk.simulation import Simulation
from jaxswing.risk.volume_slopes import volume_slopes

__version__ = "0.1.0"

__all__ = [
    "BookGreeks",
    "Bounds",
    "CustomContract",
    "DeliveryScale",
    "DiscountCurve",
    "Fixing",
    "ForwardCurve",
    "GaussianFactors",
    "Greeks",
    "Grid",
    "IndexedStrike",
    "InfeasibleError",
    "InputError",
    "LeastSquares",
    "Market",
    "OptionQuote",
    "Paths",
    "Policy",
    "Process",
    "ProductTree",
    "Ratchets",
    "RollingIntrinsic",
    "Simulation",
    "Spikes",
    "Storage",
    "SupplyAgreement",
    "Surface",
    "Swing",
    "SwingQuote",
    "TooLargeError",
    "Valuation",
    "VoronoiTree",
    "backtest",
    "bounds",
    "build_tree",
    "business_day_ahead",
    "calibrate",
    "call_strip",
    "day_ahead",
    "estimate",
    "explain",
    "fair_strike",
    "fixing_dates",
    "greeks",
    "greeks_book",
    "hours_per_day",
    "optimal_grid",
    "observation_dates",
    "payment_dates",
    "policy",
    "price",
    "price_book",
    "price_chain",
    "price_scenarios",
    "rolling_intrinsic",
    "schedule",
    "surface",
    "swap",
    "value",
    "volume_slopes",
]
