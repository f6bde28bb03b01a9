"""Deal files: a contract with its market, model and method, as TOML."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

from jaxswing.aliases import Date, FilePath
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.contract_table import contract_from_table, day_start_of
from jaxswing.desk.deals.market_table import Clock, market_from_table
from jaxswing.desk.deals.model_file import check_keys, load_toml, model_from_table, read_model
from jaxswing.desk.deals.toml_values import within
from jaxswing.desk.deals.under_way import PAST_KEYS, Contract
from jaxswing.desk.files import Source, record_sources
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.methods.product import ProductTree
from jaxswing.methods.voronoi.method import VoronoiTree
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.problem import check_inputs

FORMAT = 1
KEYS = ("format", "name", "valuation_date", "contract", "market", "model", "method")
TREE_KEYS = {
    "product": ("sizes", "jump_size", "strike_size"),
    "voronoi": ("size", "extrapolate", "paths", "seed"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """All of a deal but its contract. `method` and `tolerance` are None for the defaults."""

    name: str
    valuation_date: Date
    model: AbstractModel
    market: Market
    method: AbstractMethod | None
    tolerance: float | None
    files: tuple[Path, ...]  # the deal file and the tables it names, which no output may replace
    sources: tuple[Source, ...] = dataclasses.field(default=(), kw_only=True)  # their rows

    def check_day_start(self, contract: Contract) -> None:
        """Raise if the contract and the curve start their days apart, and name the key to set."""
        if isinstance(self.market.forward, ForwardCurve):
            try:
                self.market.forward.check_day_start(contract.calendar)
            except InputError as error:
                raise InputError(f"{error} (the curve's is day_start in [market])") from None


@dataclasses.dataclass(frozen=True, eq=False)
class Deal(Setting):
    """The arguments of `value`. A contract under way holds only the dates that remain."""

    contract: Contract


def read_deal(path: FilePath) -> Deal:
    """The deal in a TOML file. Paths in it are relative to the file; docs/deals.md has the keys.

    Examples:
        >>> deal = read_deal("examples/deal.toml")
        >>> deal.contract.total, deal.sources[0].columns
        ((2190000.0, 3100000.0), {'delivery': 'delivery', 'price': 'price'})
    """
    content = _load(path)
    with within(f"{path}: "):
        check_keys(content, KEYS, "", required=("valuation_date", "contract", "market", "model"))
        today = values.date("valuation_date", content["valuation_date"])
        table = values.typed("contract", content["contract"], dict, "a table such as [contract]")
        file = Path(os.path.expanduser(path))
        with within("contract."), record_sources() as tables:
            contract = contract_from_table(table, today, file.parent)
        setting = _setting(content, file)
        source = "market.curve" if "curve" in content["market"] else "market.forward"
        with within("", forward=source):
            setting.check_day_start(contract)
            check_inputs(contract, setting.model, setting.market)
    files = (*setting.files, *(Path(table.file) for table in tables))
    setting = dataclasses.replace(setting, files=files, sources=(*setting.sources, *tables))
    return Deal(**vars(setting), contract=contract)


def read_contract(path: Path, today: Date) -> Contract:
    """The contract of a deal file on another's valuation date. Its market and model are unused."""
    content = _load(path)
    with within(f"{path}: "):
        check_keys(content, KEYS, "", required=["contract"])
        table = values.typed("contract", content["contract"], dict, "a table such as [contract]")
        own = content.get("valuation_date", today)
        past = [key for key in PAST_KEYS if key in table]
        if past and as_date("valuation_date", own) != as_date("valuation_date", today):
            raise InputError(
                f"valuation_date: contract.{past[0]} is as of {own}, and the book is valued on "
                f"{today}; bring the file up to that date"
            )
        with within("contract."):
            return contract_from_table(table, today, path.parent)


def read_setting(path: FilePath) -> Setting:
    """The market, model and method of a deal file, which need not have a [contract]."""
    content = _load(path)
    with within(f"{path}: "):
        check_keys(content, KEYS, "", required=("valuation_date", "market", "model"))
        return _setting(content, Path(os.path.expanduser(path)))


def _clock(contract: object) -> Clock:
    """The clock of the [contract], if any. It holds for the market even where nothing else is."""
    if not isinstance(contract, dict):
        return Clock()
    with within("contract."):
        by_default = contract.get("frequency") in ("peak", "off-peak") and "peak" not in contract
        return Clock(contract.get("timezone"), day_start_of(contract), by_default)


def _load(path: FilePath) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise values.mismatch("path", "the name of a deal file", path)
    content = load_toml(path)
    # The format comes first, because a newer file may have keys that are unknown here.
    version = content.get("format", FORMAT)
    if type(version) is not int or version < 1:
        raise values.mismatch(f"{path}: format", str(FORMAT), version)
    if version > FORMAT:
        raise InputError(
            f"{path}: format: the file has format {version}, and this jaxswing reads up to "
            f"{FORMAT}; upgrade jaxswing"
        )
    return content


def _setting(content: dict[str, Any], path: Path) -> Setting:
    today, folder = values.date("valuation_date", content["valuation_date"]), path.parent
    name = values.text("name", content.get("name", path.stem))
    model = _model(content["model"], folder, today)
    with record_sources() as sources:
        market = market_from_table(
            content["market"], folder, today, _clock(content.get("contract"))
        )
    files = (path, *(Path(source.file) for source in sources))
    method, tolerance = _method(content.get("method", {}))
    return Setting(name, today, model, market, method, tolerance, files, sources=tuple(sources))


def _model(table: Any, folder: Path, today: Any) -> AbstractModel:
    if not isinstance(table, dict) or "file" not in table:
        return model_from_table(table, valuation_date=today)
    for key in table:
        if key != "file":
            raise InputError(f"model.{key}: give either a file or the model's parameters")
    path = values.beside(folder, "model.file", table["file"])
    with within("model.file: "):
        return read_model(path, valuation_date=today)


def _method(table: Any) -> tuple[AbstractMethod | None, float | None]:
    check_keys(table, ("tree", "tolerance", *TREE_KEYS["product"], *TREE_KEYS["voronoi"]), "method")
    with within("method."):
        tree = values.text("tree", table.get("tree", "product"))
        if tree not in TREE_KEYS:
            raise values.mismatch("tree", '"product" or "voronoi"', tree)
        options = {key: value for key, value in table.items() if key not in ("tree", "tolerance")}
        for key in options:
            if key not in TREE_KEYS[tree]:
                takes = ", ".join(TREE_KEYS[tree])
                raise InputError(f'{key}: not a key of tree = "{tree}", which takes {takes}')
        tolerance = None
        if "tolerance" in table:
            tolerance = values.number("tolerance", table["tolerance"])
            if not 0 < tolerance < math.inf:
                raise values.mismatch("tolerance", "a positive number such as 1e-4", tolerance)
        if tree == "voronoi":
            return VoronoiTree(**options), tolerance
        return ProductTree(**options) if options else None, tolerance
