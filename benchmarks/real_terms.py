"""Stores, batteries and supply agreements, in float64 with default settings.

python -m benchmarks.real_terms [store seasonal cycle hours agreement rolling value building]
python -m benchmarks.real_terms [battery expiry two_factors years peer]
"""

import functools
import sys
from collections.abc import Callable

import numpy as np

import jaxswing as js
from benchmarks import storage_peer
from benchmarks.speed import Report, child_figures, peak_memory, run_parts
from benchmarks.timing import once, warm
from tests.cases import days
from tests.oracle import battery_program
from tests.real_terms import real
from tests.state_cases import hourly_battery, monthly_agreement

ONE = js.GaussianFactors(0.7, 4.0)
TWO = js.GaussianFactors([0.36, 1.11], [0.21, 5.4], -0.11)
UNTIDY_BATTERY = {"capacity": 97.3, "injection": 41.7, "withdrawal": 48.5, "injection_fuel": 0.13}


def ratchet_store(factors: str, **terms: float) -> tuple:
    """The "linear ratchets" store, under one of the peer's models."""
    contract, _, market = real("linear ratchets, intrinsic", **terms)
    given = storage_peer.models(np.asarray(contract.times))[factors]
    scale = js.DeliveryScale(contract.times, given["scales"]) if "scales" in given else None
    return (
        contract,
        js.GaussianFactors(given["sigma"], given["alpha"], delivery_scale=scale),
        market,
    )


def daily_agreement(years: int, model: js.GaussianFactors = ONE) -> tuple:
    banks = {"make_up": 70, "carry_forward": (300, 50)}
    ends = np.arange(1, years + 1)
    contract = js.SupplyAgreement(days(365 * years, 1), 20.0, (0, 1), (270, 365), ends, **banks)
    return contract, model, js.Market(20.0, 0.03)


def peak_and_off_peak() -> tuple:
    """720 hours at 47.5 MW in the weekdays' daytime, and at 23 MW otherwise."""
    hours = np.arange(720)
    is_peak = (hours % 24 >= 8) & (hours % 24 < 20) & (hours // 24 % 7 < 5)
    ranges = 0, np.where(is_peak, 47.5, 23.0)
    swing = js.Swing((hours + 24) / 8760, 80.0, ranges, (7_777, 12_345))
    return swing, ONE, js.Market(np.where(is_peak, 92.0, 71.0))


DEALS: dict[str, Callable[[], tuple]] = {
    "ratchet store": lambda: ratchet_store("one"),
    "on three factors": lambda: ratchet_store("three"),
    "with max_injected": lambda: ratchet_store("one", max_injected=9100),
    "720 untidy hours": peak_and_off_peak,
    "battery year": lambda: hourly_battery(365),
    "untidy battery year": lambda: hourly_battery(365, **UNTIDY_BATTERY),
    "5 years with months and expiry": lambda: monthly_agreement(5),
    "5 years on two factors": lambda: daily_agreement(5, TWO),
    **{f"{n} years with both banks": lambda n=n: daily_agreement(n) for n in (2, 5, 10, 20)},
}


def _row(report: Report, name: str, **most_q: float | None) -> None:
    """Each verb in a process of its own, for its first call and its memory."""
    for verb, most in most_q.items():
        premium, first, seconds, memory = child_figures(__spec__.name, name, verb)
        report.measure_q()
        report.time(f"{name}, {premium:,.1f}: {verb}", seconds, most)
        report.time(f"{name}: first {verb}", first)
        report.line(f"{name}: memory of {verb}", memory, "GB", 2)


def store(report: Report) -> None:
    _row(report, "ratchet store", price=1 / 6, greeks=1)


def seasonal(report: Report) -> None:
    _row(report, "on three factors", price=3, greeks=25)


def cycle(report: Report) -> None:
    _row(report, "with max_injected", price=5, greeks=None)


def hours(report: Report) -> None:
    _row(report, "720 untidy hours", price=2, greeks=None)


def agreement(report: Report) -> None:
    _row(report, "5 years with both banks", price=6, greeks=40)


def rolling(report: Report) -> None:
    roll = functools.partial(js.rolling_intrinsic, *ratchet_store("one"), paths=1_000)
    report.time("rolling on 1,000 paths: first call", once(roll)[0])
    seconds, found = once(roll)
    report.measure_q()
    report.time(f"rolling on 1,000 paths, {found.mean:,.0f} ± {found.error:,.0f}", seconds, 100)
    seconds, found = once(lambda: js.rolling_intrinsic(*ratchet_store("three")))
    report.time(f"rolling on three factors, {found.paths:,} paths, {found.mean:,.0f}", seconds)
    report.line("rolling on three factors: error", 100 * found.error / found.mean, "%", 0.3)


def value(report: Report) -> None:
    for name in ("ratchet store", "on three factors", "720 untidy hours"):
        deal = DEALS[name]()
        price, verb = (lambda v=v, d=deal: v(*d) for v in (js.price, js.value))
        report.time(f"{name}: first price", once(price)[0])
        report.time(f"{name}: first value after it", once(verb)[0])
        report.line(f"{name}: value", warm(verb) / warm(price), "prices", 5)


def building(report: Report) -> None:
    terms = {"capacity": 4.0, "injection": 1.0, "withdrawal": 1.0, "injection_fuel": 0.13}
    times = np.arange(1, 8761) / 8760
    seconds, _ = once(lambda: js.Storage(times, **terms, max_injected=1460))
    report.time("building an hourly battery year with a cycle limit", seconds)


def battery(report: Report) -> None:
    _row(report, "battery year", price=30, greeks=None)
    _row(report, "untidy battery year", price=30)
    tidy = {"capacity": 4.0, "injection": 1.0, "withdrawal": 1.0, "injection_fuel": 0.13}
    for name, terms, most in (("battery", tidy, 1e-9), ("untidy battery", UNTIDY_BATTERY, 1e-3)):
        *_, market = deal = hourly_battery(31, 0.0, **terms)
        prices, cap = np.asarray(market.forward), terms["capacity"]
        best = battery_program(prices, np.arange(len(prices)) // 24, cap=cap, **terms)
        found = js.value(*deal, progress=False)
        miss = abs(found.premium / best - 1)
        report.line(f"{name} month at σ = 0, against a mixed-integer program", miss, "", most)
        report.line(f"{name} month at σ = 0: stated error", found.error / best, "")
    for sigma in (0.0, 4.0):
        daily = js.price(*hourly_battery(31, sigma))
        total = js.price(*hourly_battery(31, sigma, max_injected=31 * 4.0), progress=False)
        report.line(
            f"a total cap overstates a month, σ = {sigma:g}", 100 * (total / daily - 1), "%"
        )


def expiry(report: Report) -> None:
    name = "5 years with months and expiry"
    premium, first, seconds, memory = child_figures(__spec__.name, name, "price")
    report.line(f"{name}, {premium:,.1f}: first price", first, "s", 75)
    report.time(f"{name}: price", seconds)
    report.line(f"{name}: memory of price", memory, "GB", 2)
    seconds, found = once(lambda: js.value(*DEALS[name](), progress=False))
    report.time(f"{name}: first value", seconds)
    report.line(f"{name}: stated error", found.error / found.premium, "")
    finer = js.price(*monthly_agreement(5, bank_levels=12), progress=False)
    change = abs(finer / found.premium - 1)
    report.line(f"{name}: change with 12 bank levels", change, "", found.error / found.premium)


def peer(report: Report) -> None:
    terms = storage_peer.ratchet_store()
    for name, paths in (("one", 1_000), ("one", 4_000), ("three", 4_000)):
        settings = storage_peer.models(terms["times"])[name] | {"paths": paths, "levels": 40}
        seconds, (mean, error) = once(
            lambda s=settings: storage_peer.storage_peer(**terms, **s, forward_paths=10_000)
        )
        report.time(f"StOpt, {name}, {paths:,} paths: {mean:,.0f} ± {error:,.0f}", seconds)


def two_factors(report: Report) -> None:
    _row(report, "5 years on two factors", price=None)


def years(report: Report) -> None:
    for count in (2, 10, 20):
        _row(report, f"{count} years with both banks", price=None)


def child(name: str, verb: str) -> None:
    deal = DEALS[name]()
    first, found = once(lambda: getattr(js, verb)(*deal, progress=False))
    times = [once(lambda: getattr(js, verb)(*deal, progress=False))[0]]
    times += [once(lambda: getattr(js, verb)(*deal))[0] for _ in range(min(int(3 / times[0]), 30))]
    print(getattr(found, "premium", found), first, np.median(times), peak_memory())


PARTS = (
    *(store, seasonal, cycle, hours, agreement, rolling, value, building),
    *(battery, expiry, two_factors, years, peer),
)

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        sys.exit(0 if run_parts(PARTS, sys.argv[1:]) else 1)
