"""What the report of a supply agreement adds: the next decision, and each year's banks."""

from typing import TypedDict

import numpy as np

from jaxswing.contracts.agreement.contract import SupplyAgreement
from jaxswing.contracts.agreement.years import Year
from jaxswing.contracts.base import AbstractContract
from jaxswing.market.timeline import SECOND
from jaxswing.risk.nomination import due_today
from jaxswing.risk.policy import Policy

# The name of each figure of a year in JSON and in tables, and its label in the text.
YEAR_FIGURES = {
    "minimum_bill": "minimum bill",
    "maximum": "maximum",
    "expected_volume": "taken",
    "expected_shortfall": "shortfall paid for",
    "expected_make_up_drawn": "make-up drawn",
    "expected_carry_forward_drawn": "carry-forward drawn",
    "expected_excess": "excess carried forward",
    "expected_make_up_bank": "make-up bank after",
    "expected_carry_forward_bank": "carry-forward bank after",
}
SHOWN_YEARS, SHOWN_DATES = 5, 8  # side by side, and of one decision


class Decision(TypedDict):
    """The volumes that are decided next. They are certain today, and else expected."""

    date: str
    is_today: bool
    volumes: dict[str, float]


def years_of(contract: AbstractContract) -> tuple[Year, ...]:
    """An agreement's years. Other contracts have none."""
    return contract.terms.years if isinstance(contract, SupplyAgreement) else ()


def next_decision(policy: Policy) -> Decision | None:
    """None if every volume is already nominated."""
    contract, calendar = policy.contract, policy.contract.calendar
    times = contract.nomination
    times = calendar.host_times(contract.times) if times is None else times
    if not (ahead := times[times >= -SECOND]).size:
        return None
    dates, volumes = np.flatnonzero(abs(times - ahead[0]) <= SECOND), policy.expected_volume
    return Decision(
        date=str(calendar.moment(ahead[0])),
        is_today=bool(ahead[0] <= SECOND),
        volumes={calendar.name(k): float(volumes[k]) for k in dates.tolist()},
    )


def by_year(policy: Policy) -> dict[str, dict[str, float]]:
    """The figures of each contract year, by its last date."""
    settled, banks = policy.expected_settlement, policy.expected_banks
    years, taken = years_of(policy.contract), policy.expected_taken
    terms = [(year.bill, year.most, taken[year.stop - 1]) for year in years]
    rows = np.column_stack([terms, *settled, *banks]).tolist()
    return {
        policy.contract.calendar.name(year.stop - 1): dict(zip(YEAR_FIGURES, row, strict=True))
        for year, row in zip(years, rows, strict=True)
    }


def agreement_fields(policy: Policy) -> dict[str, object]:
    years = [{"last_date": end, **figures} for end, figures in by_year(policy).items()]
    return {"next_decision": next_decision(policy), "years": years}


def agreement_text(policy: Policy) -> str:
    years, lines = by_year(policy), []
    decimals = 0 if policy.contract.volume_range[1].max() >= 1_000 else 3

    def line(label: str, figures: list[float]) -> str:
        cells = (f"{x:z,.{decimals}f}" if np.isfinite(x) else "none" for x in figures)
        return f"  {label:<25}" + "".join(f" {cell:>13}" for cell in cells)

    if (decision := next_decision(policy)) is not None and not due_today(policy.contract).size:
        lines += ["", f"nothing to decide today; expected of the decision on {decision['date']}"]
        volumes = list(decision["volumes"].items())
        lines += [line(f"for {date}", [volume]) for date, volume in volumes[:SHOWN_DATES]]
        if len(volumes) > SHOWN_DATES:
            lines.append(f"  and {len(volumes) - SHOWN_DATES:,} more dates; --json lists them")
    for first in range(0, len(years), SHOWN_YEARS):
        ends = list(years)[first : first + SHOWN_YEARS]
        lines += ["", f"{'expected in the year to':<27}" + "".join(f" {e[:10]:>13}" for e in ends)]
        for name, label in YEAR_FIGURES.items():
            lines.append(line(label, [years[end][name] for end in ends]))
    return "\n".join(lines)
