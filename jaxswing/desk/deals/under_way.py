"""What a deal says of its past, and the contract that this leaves."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from jaxswing.aliases import Date, InPeriod
from jaxswing.contracts.agreement.contract import SupplyAgreement
from jaxswing.contracts.storage.contract import Storage
from jaxswing.contracts.swing.contract import Swing
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.fixing_terms import Past
from jaxswing.desk.deals.toml_values import Toml, within
from jaxswing.errors import InputError

Contract: TypeAlias = Swing | Storage | SupplyAgreement

PAST_KEYS = (
    "taken",
    "taken_in_period",
    "waiting_left",
    "inventory",
    "injected",
    "injected_in_period",
    "banks",
    "fixings",
    "nominated",
)


def remaining(contract: Contract, table: Toml, today: Date, past: Past) -> Contract:
    """What is left on `today` of a contract with its original terms."""
    if isinstance(contract, Storage):
        if "injected" in table and "max_injected" not in table:
            raise InputError("injected: the store has no max_injected")
        return contract.remaining(
            today,
            values.number("inventory", table["inventory"]),
            injected=values.optional(values.number, table, "injected"),
            injected_in_period=values.optional(values.number_by_name, table, "injected_in_period"),
            nominated=nominated(table),
        )
    if isinstance(contract, Swing):
        return contract.remaining(
            today,
            values.numbers("taken", table["taken"]),
            taken_in_period=_in_period(table),
            waiting_left=values.optional(values.integer, table, "waiting_left"),
            nominated=nominated(table),
            **past,
        )
    taken, held = values.number("taken", table["taken"]), banks(table)
    with within("", make_up="banks.make_up", carry_forward="banks.carry_forward"):
        return contract.remaining(
            today,
            taken,
            *held,
            taken_in_period=_in_period(table),
            nominated=nominated(table),
            **past,
        )


def nominated(table: Toml) -> float | list[float] | None:
    return values.optional(values.numbers, table, "nominated")


def banks(table: Toml) -> tuple[float | list[float] | None, float | None]:
    """With an expiry, the make-up may be a list by year."""
    read = values.numbers if "make_up_expiry" in table else values.number
    return values.pair("banks", table.get("banks", {}), ("make_up", "carry_forward"), read)


@contextmanager
def advice_in_toml(fixings_key: str) -> Iterator[None]:
    """Respell a contract's advice, such as values={'2026-09-30': ...}, for a deal file."""

    def table(match: re.Match[str]) -> str:
        keys = ", ".join(f'"{key}" = …' for key in re.findall(r"'([^']*)'", match[2]))
        key = match[1] if match[1] == "observed" else fixings_key
        return f"{f'{key} = ' if match[1] else ''}{{ {keys} }}"

    try:
        with within("", values=fixings_key, fixings=fixings_key):
            yield
    except InputError as error:
        advice = r"(?:(values|fixings|observed)=)?\{((?:'[^']*': \.\.\.(?:, )?)+)\}"
        raise type(error)(re.sub(advice, table, str(error))) from None


def _in_period(table: Toml) -> InPeriod:
    field = "taken_in_period"
    if isinstance(table.get(field), dict) and "periods" not in table:
        raise InputError(f"{field}: the contract has no periods")
    return values.optional(values.number_by_name, table, field)
