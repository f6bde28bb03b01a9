"""Today's nominations, as data and as text."""

import math
import warnings

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.swing.contract import Swing
from jaxswing.desk.deals.deal_file import Setting
from jaxswing.desk.units import Units, labelled
from jaxswing.errors import InputError
from jaxswing.market.timeline import SECOND
from jaxswing.methods.base import AbstractMethod
from jaxswing.risk.nomination import Nomination, due_today, nominations
from jaxswing.risk.solution import solve

# A deal with no decision today says when its next is, if that is within so many years.
SOON = 7 / 365


def today_of(
    contract: AbstractContract, setting: Setting, method: AbstractMethod | None, name: str
) -> list[Nomination] | None:
    """None, with a warning, if there is no room for a policy: the premium must not be lost."""
    if not due_today(contract).size:
        return []
    try:
        return nominations(contract, solve(contract, setting.model, setting.market, method))
    except InputError as error:
        warnings.warn(f"{name}: there is no nomination for today: {error}", stacklevel=2)
        return None


def moves_of(contract: AbstractContract) -> list[tuple[str, bool]]:
    """For each trigger, what the holder does past it, and whether that is above it."""
    if contract.two_way:
        return [("inject", False), ("withdraw", True)]
    return (
        [("sell", False)]
        if isinstance(contract, Swing) and contract.side == "sell"
        else [("take", True)]
    )


def rule_of(contract: AbstractContract, due: Nomination) -> str:
    """The triggers in words, which also tell a move at any price from one at none."""
    rules = []
    for (verb, above), trigger in zip(moves_of(contract), due[-2:], strict=False):
        more = verb if contract.two_way else f"{verb} more than the minimum"
        if math.isfinite(trigger):
            rules.append(f"{more} {'above' if above else 'below'} {trigger:.5g}")
        elif not math.isnan(trigger):
            rules.append(f"{more} at {'any' if (trigger < 0) == above else 'no'} price")
    return ", ".join(rules) or "the model has no price for a trigger"


def nomination_fields(
    contract: AbstractContract, due: list[Nomination] | None
) -> list[dict[str, object]] | None:
    return due and [one._asdict() | {"rule": rule_of(contract, one)} for one in due]  # type: ignore[return-value]


def nomination_lines(contract: AbstractContract, due: list[Nomination], units: Units) -> list[str]:
    price = f" {units.price}" if units.price else ""
    return [
        f"for {one.date} {one.volume:>z14,.10g} at {one.price:.5g}{price}; {rule_of(contract, one)}"
        for one in due
    ]


def nomination_text(
    contract: AbstractContract, due: list[Nomination], units: Units, position: float
) -> str:
    if due:
        title = "nominate today" if position > 0 else "the holder's best nomination today"
        lines = nomination_lines(contract, due, units)
        return "\n  ".join([f"\n{labelled(title, units.unit)}", *lines])
    times = (
        contract.calendar.host_times(contract.times)
        if contract.nomination is None
        else contract.nomination
    )
    if not (ahead := times[times > -SECOND]).size:
        return "\nnothing is left to nominate"
    return f"\nnothing to nominate until {contract.calendar.moment(ahead[0])}" * bool(
        ahead[0] <= SOON
    )
