"""Short deals of every kind, with terms combined, and what is left of each after some days."""

from typing import NamedTuple

import numpy as np
import pytest

import jaxswing as js
from tests.state_cases import STATES

DAYS = js.schedule("2027-01-20", "2027-02-12")  # from a Wednesday
TODAY, COUNT, DAY = np.datetime64("2027-01-15"), len(DAYS), np.timedelta64(1, "D")
YEARS, RATE = (DAYS - TODAY) / (365 * DAY), 0.07
FORWARD = 20 + 1.7 * np.sin(np.arange(COUNT) / 1.9)
ONE = js.GaussianFactors(1.3, 12.0)
TWO = js.GaussianFactors([0.45, 1.3], [0.3, 25.0], -0.2)
SPIKY = js.Spikes(ONE, intensity=9.0, mean_size=0.2, decay=120.0)
SPREAD = js.IndexedStrike(ONE, sigma=0.4, alpha=2.0, correlation=0.5)
SECOND_HALF = np.arange(COUNT) >= 12
FIXED = np.where(SECOND_HALF, DAYS[8], TODAY - 3 * DAY)
PLANT = {key: STATES["a week of tolling"][key] for key in ("next_state", "volume", "fuel", "cash")}


def swing(**terms):
    usual = {"strike": 20.3, "per_date": (0.4, 3.1), "total": (31.3, 52.9)}
    return js.Swing(DAYS, valuation_date=TODAY, **usual | terms)


def store(**terms):
    usual = {"capacity": 6.0, "injection": 1.0, "withdrawal": 2.0, "opening": 2.0}
    usual |= {"closing": (1.0, 4.0), "closing_price": 19.0, "holding_cost": 0.02}
    return js.Storage(DAYS, valuation_date=TODAY, **usual | terms)


def agreement(**terms):
    usual = {"strike": 20.6, "per_date": (0.5, 1.5), "annual": (13, 16), "take_or_pay": 0.3}
    ends = {"year_ends": DAYS[[11, -1]], "make_up": 3}
    return js.SupplyAgreement(DAYS, valuation_date=TODAY, **usual | ends | terms)


def plant():
    final = [-np.inf] * 5 + [0, 30, 20, 10]
    return js.CustomContract(
        DAYS, valuation_date=TODAY, strike=8.3, initial=8, final=final, **PLANT
    )


def averaged():
    lists = [[TODAY - 3 * DAY], DAYS[2:9]]
    strike = js.Fixing(FIXED, 0.2, observations=lists, of="spot", values=[19.6])
    return swing(strike=strike)


class Deal(NamedTuple):
    contract: object
    model: object


DEALS = {
    "untidy": lambda: Deal(
        swing(
            per_date=(0.37, np.where(SECOND_HALF, 3.13, 1.91)),
            total=(27.3, 44.9),
            take_or_pay=0.2,
            volume_steps=12,
            payment=DAYS + 20 * DAY,
        ),
        TWO,
    ),
    "nominated weeks": lambda: Deal(
        swing(
            per_date=(1, 3),
            total=(38, 55),
            periods={"week": (5, 17)},
            nomination=js.business_day_ahead(DAYS),
        ),
        ONE,
    ),
    "plain store": lambda: Deal(store(), ONE),
    "ratchets": lambda: Deal(
        store(
            injection=js.Ratchets([0, 6], [1.37, 0.71], kind="linear"),
            withdrawal=1.83,
            loss=0.002,
            injection_fuel=0.015,
            max_injected=7.3,
            volume_steps=6,
        ),
        ONE,
    ),
    "agreement": lambda: Deal(agreement(), ONE),
    "plant": lambda: Deal(plant(), ONE),
    "fixing": lambda: Deal(swing(strike=js.Fixing(FIXED, 0.2, values=[19.6])), ONE),
    "spikes and waiting": lambda: Deal(swing(total=(17.3, 24.9), waiting=2), SPIKY),
    "averaged": lambda: Deal(averaged(), ONE),
}
QUICK = "nominated weeks", "plain store", "agreement"


def daily_curve(day, prices):
    """The last dates' prices, as a curve of that day."""
    return js.ForwardCurve(dict(zip(DAYS[-len(prices) :].astype(str), prices, strict=False)), day)


def remaining(contract, day, volumes, *, spots=None, fixing=None, state=None):
    """What is left on a day. `volumes` are those of every date, and only decided ones are read."""
    past = int(np.sum(day > DAYS))
    decided = past if contract.nomination is None else np.sum(js.business_day_ahead(DAYS) < day)
    taken, more = volumes[:past], {"nominated": volumes[past:decided]} if decided > past else {}
    if isinstance(contract, js.CustomContract):
        return contract.remaining(day, state)
    if isinstance(contract, js.Storage):
        held = contract.terms.opening
        for keep, move in zip(contract.limits.keep, taken, strict=False):
            held = held * keep + move
        more |= {"injected": taken.clip(0).sum()} if contract.limits.caps else {}
        return contract.remaining(day, held, **more)
    if isinstance(contract, js.SupplyAgreement):
        if past < 12:
            return contract.remaining(day, taken.sum())
        return contract.remaining(day, taken[12:].sum(), max(13 - taken[:12].sum(), 0))
    if isinstance(contract.strike, js.Fixing) and contract.strike.of == "spot":
        more["observed"] = dict(zip(DAYS[:past].astype(str), spots, strict=False))
    elif isinstance(contract.strike, js.Fixing) and day > DAYS[8]:
        more["fixings"] = {str(DAYS[8]): fixing}
    return contract.remaining(day, taken if past else 0, **more)


def by_name(names=DEALS):
    """The names as parameters of a test, of which most are long to compile."""

    return [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in names]
