"""Which term of a deal each column of a book holds."""

import datetime as dt
import difflib
import re
import shlex
from collections.abc import Collection
from typing import NamedTuple

from jaxswing.desk.deals.store_terms import BY_DATE
from jaxswing.desk.files import Table
from jaxswing.desk.files.messages import listed
from jaxswing.errors import InputError, warn
from jaxswing.market.delivery import words


class Term(NamedTuple):
    """A column's type, and its key in a deal's [contract], within any inner tables."""

    kind: type
    keys: tuple[str, ...]


def _plain(kind: type, *names: str) -> dict[str, Term]:
    return {name: Term(kind, (name,)) for name in names}


def _bounds(name: str, *keys: str) -> dict[str, Term]:
    return {f"{name}_{side[:3]}": Term(float, (*keys, side)) for side in ("minimum", "maximum")}


PERIODS = ("month", "quarter", "season", "year")
TERMS = {
    **_plain(dt.date, "start", "end"),
    **_plain(str, "type", "side", "frequency", "timezone", "nomination", "year_ends", "deal_file"),
    **_plain(str, "peak", "position", "currency", "unit"),
    **_plain(dt.time, "day_start"),
    **_plain(int, "volume_steps", "bank_levels", "waiting", "waiting_left", "make_up_expiry"),
    **_plain(float, "strike", "take_or_pay", "taken", "taken_in_period"),
    **_plain(float, "nominated", "fixings", "make_up"),
    **_plain(float, *BY_DATE, "injection", "withdrawal", "opening", "closing", "inventory"),
    **_plain(float, "closing_price", "max_injected", "injected", "injected_in_period"),
    **{f"max_injected_{x}": Term(float, ("max_injected", x)) for x in ("day", "week", *PERIODS)},
    **_bounds("per_date", "per_date"),
    **_bounds("total", "total"),
    **_bounds("annual", "annual"),
    **_bounds("closing", "closing"),
    **{k: term for name in PERIODS for k, term in _bounds(name, "periods", name).items()},
    **{f"taken_in_{name}": Term(float, ("taken_in_period", name)) for name in PERIODS},
    "fixing": Term(str, ("strike", "fixing")),
    "fixing_spread": Term(float, ("strike", "spread")),
    "fixing_slope": Term(float, ("strike", "slope")),
    "fixing_of": Term(str, ("strike", "of")),
    "fixing_first_month": Term(int, ("strike", "first_month")),
    "observed_file": Term(str, ("observed",)),
    "carry_forward_base": Term(float, ("carry_forward", "base")),
    "carry_forward_limit": Term(float, ("carry_forward", "limit")),
    "make_up_bank": Term(float, ("banks", "make_up")),
    "carry_forward_bank": Term(float, ("banks", "carry_forward")),
    "shortfall_penalty": Term(float, ("penalty", "shortfall")),
    "excess_penalty": Term(float, ("penalty", "excess")),
    "payment_day": Term(int, ("payment", "day")),
}
LABELS = ("id", "name", "deal", "deal_id", "trade_id", "counterparty", "book", "notes", "comment")
# Terms of a deal file that have no column. Passing over one would misprice the row.
IN_A_FILE = ("dates", "holidays", "outages", "ratchets")
ELSEWHERE = (
    *(*IN_A_FILE, "per_date", "per_hour", "total", "periods"),
    *("penalty", "payment", "valuation_date", "forward", "rate", "sigma", "alpha", "correlation"),
    *("annual", "carry_forward", "banks"),
)
HEADINGS = {word for name in (*TERMS, *LABELS) for word in name.split("_")}

_NAMES = {name.replace("_", ""): name for name in (*TERMS, *LABELS, *ELSEWHERE)}


def term_columns(table: Table, keep: Collection[str]) -> dict[str, str]:
    """The heading of each term that the table has. Other columns are labels, if that is safe."""
    kept = {table.column(name) for name in keep}
    columns: dict[str, str] = {}
    unknown = []
    for heading in table.columns:
        if heading in kept or all(row.cells[heading] is None for row in table.rows):
            continue
        name = _NAMES.get(_key(heading))
        # On their own, these are more likely labels.
        if _key(heading) in ("spread", "slope", "of") and table.has("fixing"):
            name = f"fixing_{_key(heading)}"
        if name in columns:
            raise InputError(f"{table.source}: columns {columns[name]!r} and {heading!r} clash")
        if name in TERMS:
            columns[name] = heading
        elif (meant := _resembles(heading)) is None:
            unknown.append(heading)
        elif meant not in LABELS:
            advice = f"did you mean {meant}?" if meant in TERMS else "docs/deals.md lists them."
            if meant in IN_A_FILE:
                advice = "put the deal in a file, and name that in a deal_file column."
            raise InputError(
                f"{table.source}: column {heading!r} is not a term that a book reads; {advice} "
                f"If it is only a label, pass --keep={shlex.quote(heading)}"
            )
    for name in ("start", "end"):
        if name not in columns and "deal_file" not in columns:
            raise InputError(
                f"{table.source}: no column gives the deals' {name}; "
                f"the columns are {listed(table.columns, 20)}"
            )
    if unknown:
        warn(
            f"{table.source}: copied to the results but not priced: {listed(unknown, 20)}; "
            "--keep marks a column as a label"
        )
    return columns


def _key(heading: str) -> str:
    return re.sub(r"(?<=.)(min|max)imum$", r"\1", words(heading).replace(" ", ""))


def _resembles(heading: str) -> str | None:
    """The known name that a heading is close to, or holds as a word."""
    near = difflib.get_close_matches(_key(heading), _NAMES, n=1, cutoff=0.75)
    # A unit, as in "strike ($)", may or may not be the unit of the other columns.
    near += [word for word in words(heading).split() if _NAMES.get(word) in (*TERMS, "ratchets")]
    # A heading such as "business unit" is a label.
    near = [name for name in near if name not in ("currency", "unit")]
    return _NAMES[near[0]] if near else None
