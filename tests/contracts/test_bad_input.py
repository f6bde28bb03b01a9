"""Each mistake gets an error that names the field and the numbers in conflict."""

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing.methods.base import require_memory
from tests.cases import days

MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20.0)
QUARTER = {"times": js.schedule("2027-01-01", "2027-03-31"), "valuation_date": "2026-12-01"}


def swing(**changes):
    return js.Swing(**{"times": days(10), "strike": 20.0, "per_date": (1, 6)} | changes)


def store(**changes):
    terms = {"times": days(10), "capacity": 50, "injection": 2, "withdrawal": 3}
    return js.Storage(**terms | changes)


def chain(payoffs=([1.0], [1.0, 2.0]), transitions=([[0.5, 0.5]],)):
    return js.price_chain(payoffs, transitions, (0, 1), (0, 1))


def curve(today="2026-12-01"):
    return js.Market(js.ForwardCurve({"Jan-27": 3.0, "Mar-27": 3.0}, today))


MISTAKES = {
    "total: the minimum is 61, .* at most 60": lambda: swing(total=(61, 70)),
    "total: the maximum is 9, .* at least 10": lambda: swing(total=(0, 9)),
    "total: the minimum 30 is above the maximum 20": lambda: swing(total=(30, 20)),
    "total: must be a number, got nan": lambda: swing(total=(np.nan, 20)),
    "total: expected a pair": lambda: swing(total=20),
    "total: .*cannot be traced": lambda: jax.grad(lambda x: swing(total=(x, 50)).strike)(20.0),
    "per_date: on date 2 the minimum 7 .* 6": lambda: swing(per_date=([1, 1, 7] + [1] * 7, 6)),
    r"per_date: expected one number or one per date \(10\), got 3": lambda: swing(
        per_date=(0, [1, 2, 3])
    ),
    "per_date: the maximum on date 0 is infinite": lambda: swing(per_date=(0, np.inf)),
    "per_date: the maximum .* no firm total": lambda: swing(
        per_date=(0, np.inf), total=(0, 9), penalty=(None, 1)
    ),
    "per_date: the minimum on date 0 is infinite": lambda: swing(per_date=(-np.inf, 1)),
    r"per_date\[0\]: the minimum must be below": lambda: swing(per_date=(np.inf, np.inf)),
    "total: the maximum is 30, .* at least 900": lambda: swing(
        per_date=(0, np.inf), total=(0, 30), periods=[(0, 2.5 / 365, 900, None)]
    ),
    "capacity: it is infinite, and so is the injection": lambda: store(
        capacity=np.inf, injection=np.inf, closing=(0, None)
    ),
    r"rate\[1\]: must be finite in a linear": lambda: js.Ratchets([0, 5], [1, np.inf], "linear"),
    "strike: the number is too large": lambda: swing(strike=10**400),
    r"opening: must be at most 1e\+150": lambda: store(opening=1e300),
    "per_date: the minimum on date 0 is": lambda: swing(per_date=(-1e308, 1e308)),
    "tolerance: expected one number": lambda: js.value(swing(), None, None, tolerance=[]),
    r"closing: expected one number, got shape \(2,\)": lambda: store(closing=(0, [50, 60])),
    r"nomination: .* it is 1e\+300, which is after": lambda: swing(**QUARTER, nomination=1e300),
    r"times: must increase, but times\[1\] is 0.3 .* 0.2": lambda: swing(times=[0.1, 0.3, 0.2]),
    "times: must increase, but 2027-01-02 is followed by 2027-01-02": lambda: swing(
        **QUARTER | {"times": ["2027-01-02", "2027-01-02"]}
    ),
    r"times\[0\]: must be at least 0, got -0.1": lambda: swing(times=[-0.1, 0.3]),
    r"times\[1\]: must be finite": lambda: swing(times=[0.1, np.nan]),
    "times: expected at least one": lambda: swing(times=[]),
    "times: the limit is 100,000": lambda: swing(times=days(100_001)),
    "times: 2027-01-01 is before": lambda: swing(**QUARTER | {"valuation_date": "2027-02-01"}),
    "valuation_date: needed": lambda: swing(times=QUARTER["times"]),
    r"strike: .*\(10\), got 2": lambda: swing(strike=[1, 2]),
    "strike: expected numbers": lambda: swing(strike="20"),
    "side: expected 'buy' or 'sell'": lambda: swing(side="long"),
    "penalty: must be at least 0, got -1": lambda: swing(penalty=(-1, None)),
    "take_or_pay: .*already": lambda: swing(penalty=(1, None), take_or_pay=1.0),
    "payment.*before": lambda: swing(times=[0.5, 0.6], payment=[0.5, 0.1]),
    "periods: the minimum of 2027-02 is 170, .* at most 168": lambda: swing(
        **QUARTER, periods={"month": (170, None)}
    ),
    "periods: the maximum of 2027-01 is 30, .* at least 31": lambda: swing(
        **QUARTER, periods={"month": (0, 30)}
    ),
    "total: the minimum is 400, .* periods allow at most 300": lambda: swing(
        **QUARTER, periods={"month": (0, 100)}, total=(400, 500)
    ),
    "periods: .* share 2027-02-01, but neither holds": lambda: swing(
        **QUARTER,
        periods=[("2027-01-01", "2027-02-01", 0, 100), ("2027-02-01", "2027-03-01", 0, 100)],
    ),
    "periods: Jul-27 holds none": lambda: swing(**QUARTER, periods={"Jul-27": (0, 100)}),
    "periods: .*need a contract with dates": lambda: swing(periods={"month": (0, 100)}),
    "closing: on date 9 .* at least 30, .* 20 only": lambda: store(closing=30),
    "closing: 60 is outside": lambda: store(closing=60),
    "opening: 60 is above the capacity, 50": lambda: store(opening=60),
    "capacity: on date 3 .* at most 10, .* 28 only": lambda: store(
        opening=40, capacity=[50] * 3 + [10] + [50] * 6
    ),
    "withdrawal: must be at least 0, got -3": lambda: store(withdrawal=-3),
    "injection_cost: must be finite": lambda: store(injection_cost=-np.inf),
    r"sigma\[1\]: must be at least 0, got -1": lambda: js.GaussianFactors([1, -1], [1, 1]),
    r"alpha: expected one for each sigma \(2\), got 1": lambda: js.GaussianFactors([1, 1], 1),
    "correlation: must be between -1 and 1, got 1.2": lambda: js.GaussianFactors(
        [1, 1], [1, 1], 1.2
    ),
    "correlation: .*smallest eigenvalue is -0.8": lambda: js.GaussianFactors(
        [1] * 3, [1] * 3, -0.9
    ),
    r"correlation\[0, 1\]: must equal its mirror": lambda: js.GaussianFactors(
        [1, 1], [1, 1], [[1, 0.2], [0.3, 1]]
    ),
    r"correlation\[1, 1\]: must be 1": lambda: js.GaussianFactors(
        [1, 1], [1, 1], [[1, 0], [0, 0.5]]
    ),
    "forward: must be finite": lambda: js.Market(np.nan),
    "forward: must be above 0, got 0": lambda: js.price(swing(), MODEL, js.Market(0.0)),
    r"forward: .*\(10\), got 3": lambda: js.price(swing(), MODEL, js.Market([1, 2, 3])),
    "forward: .*2027-02-01 to 2027-02-28": lambda: js.price(swing(**QUARTER), MODEL, curve()),
    "valuation_date: the contract has 2026-12-01, .* 2026-12-02": lambda: js.price(
        swing(**QUARTER), MODEL, curve("2026-12-02")
    ),
    "model: expected a model": lambda: js.price(swing(), MARKET, MODEL),
    r"sizes: .*\(1\), got 2": lambda: js.price(
        swing(), MODEL, MARKET, method=js.ProductTree(sizes=(9, 9))
    ),
    "sizes: .*900 × 900 × 900.* GB": lambda: js.price(
        swing(),
        js.GaussianFactors([1] * 3, [1] * 3),
        MARKET,
        method=js.ProductTree(sizes=[900] * 3),
    ),
    "method: .*6 factors": lambda: js.price(
        swing(), js.GaussianFactors([1] * 6, [1] * 6), MARKET, method=js.ProductTree()
    ),
    "periods: a surface": lambda: js.surface(swing(periods=[(0, 1, 0, 30)]), MODEL, MARKET),
    r"transitions\[0\]: a row must sum to 1, got 0.9": lambda: chain(transitions=[[[0.5, 0.4]]]),
    r"transitions\[0\]: expected shape \(1, 2\)": lambda: chain(transitions=[[[1.0]]]),
    r"payoffs\[0\]: date 0 must have one node": lambda: chain(payoffs=[[1, 2], [1, 2]]),
    "rates: give either": lambda: js.DiscountCurve([1.0]),
    "paths: the limit": lambda: js.bounds(swing(), MODEL, MARKET, paths=10**10),
    r"contracts\[1\]: forward": lambda: js.price_book(
        [swing(), swing(times=days(3))], MODEL, js.Market(np.ones(10))
    ),
    "taken: the contract is breached by 4: .* at most 24 ": lambda: swing(total=(0, 30)).remaining(
        4 / 365, 28
    ),
    "taken: the contract is breached by 6: .* at least 14 ": lambda: swing(
        total=(50, 60)
    ).remaining(4 / 365, 8),
    "taken: .* breached by 1: .* on date 1": lambda: swing().remaining(2 / 365, [1, 7]),
    "taken_in_period: needed": lambda: swing(**QUARTER, periods={"month": (50, 100)}).remaining(
        "2027-02-10", 90
    ),
    "date: .* after the last": lambda: swing().remaining(1.0, 20),
    "inventory: .* breached by 2": lambda: store().remaining(4 / 365, 10),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises(js.InputError, match=message) as caught:
        MISTAKES[message]()
    assert isinstance(caught.value, ValueError)


def test_the_memory_limit_can_be_moved(monkeypatch):
    monkeypatch.setenv("JAXSWING_MAX_MEMORY_GB", "1e-9")
    with pytest.raises(js.TooLargeError, match="limit is 1e-09 GB.* JAXSWING_MAX_MEMORY_GB"):
        chain()
    for bad in ("8 GB", "0", "nan"):
        monkeypatch.setenv("JAXSWING_MAX_MEMORY_GB", bad)
        with pytest.raises(js.InputError, match="JAXSWING_MAX_MEMORY_GB: expected a number"):
            chain()
    ten_gb = "method", "a tree", 1.25e9, "use a smaller one"
    monkeypatch.setenv("JAXSWING_MAX_MEMORY_GB", "10.5")
    require_memory(*ten_gb)
    monkeypatch.delenv("JAXSWING_MAX_MEMORY_GB")
    with pytest.raises(js.TooLargeError, match="10.0 GB, and the limit is 4 GB"):
        require_memory(*ten_gb)
