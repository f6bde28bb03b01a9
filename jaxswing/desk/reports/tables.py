"""Results as labelled pandas tables."""

from typing import Any

import numpy as np
import pandas as pd

from jaxswing.aliases import Buckets, Numbers, StatePart
from jaxswing.books.totals import BookGreeks
from jaxswing.calibration.result import Calibration
from jaxswing.checks import require_kind
from jaxswing.contracts.agreement.contract import SupplyAgreement
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.custom.contract import CustomContract
from jaxswing.contracts.swing.surface import Surface
from jaxswing.contracts.volumes.bounds import PerDate
from jaxswing.desk.reports import book_rows, report
from jaxswing.desk.reports.agreement_report import by_year, years_of
from jaxswing.errors import InputError
from jaxswing.market.calendar import period_labels
from jaxswing.pricing.valuation import Valuation
from jaxswing.risk.backtest import Backtest
from jaxswing.risk.bounds import Bounds
from jaxswing.risk.buckets import buckets
from jaxswing.risk.bumps import Slope
from jaxswing.risk.explain import Explanation
from jaxswing.risk.greeks import Greeks
from jaxswing.risk.hedge import Hedge
from jaxswing.risk.policy import Policy
from jaxswing.risk.rolling import RollingIntrinsic
from jaxswing.risk.simulation import Simulation

Single = Valuation | Bounds | RollingIntrinsic | Surface | Explanation | Hedge
Result = (
    Single | Greeks | BookGreeks | Policy | Simulation | Calibration | Backtest | dict[str, Slope]
)


def table(
    result: Result, *, by: Buckets | None = None, contract: AbstractContract | None = None
) -> pd.DataFrame:
    """A result as a table.

    Args:
        result: of `value`, `greeks`, `policy`, `simulate`, `bounds`, `rolling_intrinsic`,
            `surface`, `calibrate`, `greeks_book`, `volume_slopes`, `hedge`, `explain` or
            `backtest`.
        by: for Greeks, a policy or a simulation: "date", a period such as "month", or one label
            per date. Greeks also take "product" and "index_product", an agreement's policy
            "contract_year", and a calibration "quote" or "parameter".
        contract: gives a simulation its dates.
    """
    if isinstance(result, Greeks):
        return _greeks(result, by)
    if isinstance(result, Policy):
        return _policy(result, "date" if by is None else by)
    if isinstance(result, Simulation):
        return _simulation(result, by, contract)
    if isinstance(result, Calibration):
        return _calibration(result, by)
    if isinstance(result, BookGreeks):
        return _book(result, by)
    if isinstance(result, Backtest):
        return _backtest(result, by)
    are_slopes = isinstance(result, dict) and all(isinstance(x, Slope) for x in result.values())
    if not (isinstance(result, Single) or are_slopes):
        raise InputError(
            "result: expected what value, greeks, policy or another function of jaxswing returns, "
            f"got {type(result).__name__}"
        )
    if by is not None:
        raise InputError(f"by: a {type(result).__name__} has one table only")
    if isinstance(result, dict):
        return pd.DataFrame.from_dict(report.slope_fields(result), orient="index").rename_axis(
            "term"
        )
    if isinstance(result, Explanation):
        return _frame("part", result.parts, amount=list(result.parts.values()))
    if isinstance(result, Hedge):
        volumes, prices = (list(x.values()) for x in (result.volumes, result.prices))
        return _frame("product", result.volumes, volume=volumes, price=prices)
    if isinstance(result, Valuation):
        return _frame("figure", report.AMOUNTS, value=[getattr(result, a) for a in report.AMOUNTS])
    if isinstance(result, Bounds):
        means, errors = [result.lower, result.upper], [result.lower_error, result.upper_error]
        return _frame("bound", ["lower", "upper"], value=means, standard_error=errors)
    if isinstance(result, RollingIntrinsic):
        figures = {"value": [result.mean], "standard_error": [result.error]}
        return _frame("figure", ["rolling_intrinsic"], **figures)
    low, high = np.triu_indices(len(result.totals))
    index = pd.MultiIndex.from_arrays(
        [result.totals[low], result.totals[high]], names=["total_minimum", "total_maximum"]
    )
    return pd.DataFrame({"premium": np.asarray(result.vertices)[low, high]}, index)


def trigger_table(
    policy: Policy,
    taken: Numbers | None = None,
    *,
    taken_to_date: Numbers | None = None,
    withdraw: bool = False,
    strike: Numbers | None = None,
    **named: StatePart,
) -> pd.DataFrame:
    """`policy.trigger_prices`, with a row for each date and a column for each volume.

    The name of the columns says how they count. For a swing under way it is `taken_to_date`,
    unless `taken` is given. `named` has the other parts of the state.
    """
    require_kind("policy", policy, Policy, "what policy() returns")
    before = policy.contract.taken_before
    if taken is None and taken_to_date is None and before is not None:
        taken_to_date = policy.volume_levels + before
    prices = policy.trigger_prices(
        taken,
        taken_to_date=taken_to_date,
        withdraw=withdraw,
        strike=strike,
        **named,
    )
    field, given = ("taken", taken) if taken_to_date is None else ("taken_to_date", taken_to_date)
    levels = policy.volume_levels if given is None else np.atleast_1d(np.asarray(given))
    if levels.shape != prices.shape[1:]:
        raise InputError(f"{field}: a table needs one list of volumes for all dates")
    name = "inventory" if policy.contract.two_way else field
    name = "state" if isinstance(policy.contract, CustomContract) else name
    return pd.DataFrame(prices, _dates(policy.contract), pd.Index(levels, name=name))


def _frame(name: str, labels: Any, /, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(columns, pd.Index(list(labels), name=name))


def _dates(contract: AbstractContract) -> pd.Index:
    if contract.dates is None:
        return pd.Index(np.asarray(contract.times), name="time")
    return pd.DatetimeIndex(contract.dates.astype("datetime64[s]"), name="date")


def _is(by: Any, word: str) -> bool:
    return isinstance(by, str) and by == word


def _by_date(contract: AbstractContract, by: Any, **columns: Any) -> pd.DataFrame:
    """The columns as they are, or summed over buckets."""
    columns = {name: np.array(column) for name, column in columns.items()}
    if _is(by, "date"):
        return pd.DataFrame(columns, _dates(contract))
    groups = buckets(contract, by)
    sums = {name: [column @ on for on in groups.values()] for name, column in columns.items()}
    return _frame(by if isinstance(by, str) else "bucket", groups, **sums)


def _greeks(greeks: Greeks, by: Any) -> pd.DataFrame:
    contract, _, market, _ = greeks.inputs
    if by is None:
        figures = report.flat(report.sensitivities(greeks))
        units = [report.unit(name) for name in figures]
        return _frame("figure", figures, value=list(figures.values()), unit=units)
    if _is(by, "product") or _is(by, "index_product"):
        field = "forward" if by == "product" else "index"
        deltas, quotes = greeks.product_delta(field), np.array(getattr(market, field).quotes)
        return _frame("product", deltas, quote=quotes, delta=list(deltas.values()))
    if _is(by, "date"):
        forward = market.forwards(contract.times)
        return _by_date(contract, by, forward=forward, delta=greeks.delta)
    return _bucket_deltas(greeks, by)


def _bucket_deltas(greeks: Greeks | BookGreeks, by: Any) -> pd.DataFrame:
    columns: dict[str, dict[Any, float]] = {"delta": greeks.bucket_delta(by)}
    labels = list(columns["delta"])
    if isinstance(by, str) and (index := greeks.index_delta(by)):
        columns["index_delta"], labels = index, list(dict.fromkeys([*index, *labels]))
    filled = {name: [sums.get(x, 0.0) for x in labels] for name, sums in columns.items()}
    return _frame(by if isinstance(by, str) else "bucket", labels, **filled)


def _book(book: BookGreeks, by: Any) -> pd.DataFrame:
    if _is(by, "product") or _is(by, "index_product"):
        deltas = book.product_delta("forward" if by == "product" else "index")
        return _frame("product", deltas, delta=list(deltas.values()))
    if by is not None:
        return _bucket_deltas(book, "day" if _is(by, "date") else by)
    rows = [book_rows.figures(*pair) for pair in zip(book.positions, book.contracts, strict=True)]
    index = pd.Index([*range(len(rows)), "total"], name="contract")
    return pd.DataFrame(book_rows.as_columns([*rows, book_rows.total(rows)]), index, dtype=float)


def _backtest(run: Backtest, by: Any) -> pd.DataFrame:
    flows = {"volume": run.volumes, "cash": run.cash_flows, "hedge": run.hedge_gains}
    columns = {"spot": run.spots, **flows, "value": run.values, "error": run.errors}
    columns |= {f"delta {label}": deltas for label, deltas in run.deltas.items()}
    frame = pd.DataFrame(columns, pd.DatetimeIndex(run.days.astype("datetime64[s]"), name="date"))
    if by is None or _is(by, "date"):
        return frame
    sums = {
        name: "sum" if name in flows else "mean" if name == "spot" else "last" for name in columns
    }
    return frame.groupby(pd.Index(period_labels(run.days, by), name=by), sort=False).agg(sums)


def _policy(policy: Policy, by: Any) -> pd.DataFrame:
    contract = policy.contract
    if _is(by, "contract_year"):
        if not years_of(contract):
            raise InputError("by: only a SupplyAgreement has contract years")
        return pd.DataFrame.from_dict(by_year(policy), orient="index").rename_axis("last_date")
    expected = {
        "expected_volume": policy.expected_volume,
        "expected_cash_flow": policy.expected_cash_flow,
    }
    frame = _by_date(contract, by, **expected)
    if _is(by, "date"):
        frame.insert(0, "forward", np.array(policy.strategy.curves.forward)[contract.stages])
        # Spreadsheets and JSON have no infinity, so a date with no limit has an empty cell.
        low, high = np.where(
            np.isfinite(contract.stated_range), np.add(contract.stated_range, 0.0), np.nan
        )
        frame.insert(1, "minimum", low)
        frame.insert(2, "maximum", high)
        name = "expected_inventory" if contract.two_way else "expected_taken"
        frame.insert(4, name, policy.expected_taken)
        frame = frame.assign(**_bank_columns(policy), **_schedule_columns(contract))
        if contract.taken_before is not None:
            frame["expected_taken_to_date"] = policy.expected_taken_to_date
    return frame


def _bank_columns(policy: Policy) -> dict[str, PerDate]:
    """An agreement's expected banks after each date. They move on a year's last."""
    if not isinstance(policy.contract, SupplyAgreement):
        return {}
    volumes = policy.contract.terms
    settled = np.searchsorted(
        [year.stop - 1 for year in volumes.years], range(volumes.dates), "right"
    )
    banks = np.column_stack([(sum(volumes.shortfalls), volumes.carried), policy.expected_banks])[
        :, settled
    ]
    return {"expected_make_up_bank": banks[0], "expected_carry_forward_bank": banks[1]}


def _schedule_columns(contract: AbstractContract) -> dict[str, list[str | float]]:
    """When each date's volume is nominated and its strike is fixed, if before delivery."""
    if (schedule := contract.schedule) is None:
        return {}
    return {
        name: [contract.calendar.moment(time) for time in times]
        for name, times in (("nomination", schedule.nominations), ("fixing", schedule.fixings))
        if times is not None
    }


def _simulation(simulation: Simulation, by: Any, contract: AbstractContract | None) -> pd.DataFrame:
    if by is None or _is(by, "path"):
        totals = {"total_volume": simulation.total_volume, "cash_flow": simulation.cash_flow}
        return _frame("path", range(len(simulation.cash_flow)), **totals)
    dates = len(simulation.mean_volume)
    if not isinstance(contract, AbstractContract) or contract.terms.dates != dates:
        raise InputError(f"contract: needed to label the simulation's {dates:,} dates")
    means = {"mean_volume": simulation.mean_volume, "mean_cash_flow": simulation.mean_cash_flow}
    if simulation.values is not None and _is(by, "date"):
        means |= {
            "expected_exposure": simulation.exposure(),
            "exposure_95": simulation.exposure(0.95),
        }
    return _by_date(contract, by, **means)


def _calibration(fit: Calibration, by: Any) -> pd.DataFrame:
    if _is(by, "parameter"):
        return _frame(
            "parameter",
            fit.parameters,
            value=list(fit.parameters.values()),
            standard_error=[fit.standard_errors[name] for name in fit.parameters],
            undetermined=[name in fit.undetermined for name in fit.parameters],
            at_limit=[name in fit.at_limit for name in fit.parameters],
        )
    if by is not None and not _is(by, "quote"):
        raise InputError(f"by: expected 'quote' or 'parameter', got {by!r:.80}")
    return _frame(
        "quote",
        [quote.name for quote in fit.quotes],
        quoted_as=["volatility" if quote.premium is None else "premium" for quote in fit.quotes],
        quoted=[quote.quoted for quote in fit.quotes],
        fitted=fit.fitted,
        residual=fit.residuals,
        weight=[quote.weight for quote in fit.quotes],
    )
