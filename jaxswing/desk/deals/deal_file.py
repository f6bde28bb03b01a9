"""Deal files: a contract with its market, model and method, as TOML."""

import dataclasses
import inspect
import os
from pathlib import Path
from typing import Any, NamedTuple

from jaxswing.aliases import Date, FilePath
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.contract_table import contract_from_table, day_start_of
from jaxswing.desk.deals.market_table import Clock, market_from_table
from jaxswing.desk.deals.method_table import method_from_table
from jaxswing.desk.deals.model_file import check_keys, load_toml, model_from_table, read_model
from jaxswing.desk.deals.toml_values import within
from jaxswing.desk.deals.under_way import PAST_KEYS, Contract
from jaxswing.desk.files import Source, read_paths, record_sources
from jaxswing.desk.files.messages import advice_as, in_table
from jaxswing.desk.units import Units
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.models.paths import Paths
from jaxswing.positions import as_position
from jaxswing.pricing.problem import check_inputs
from jaxswing.pricing.stages import in_stages

FORMAT = 1
# These may also stand in [contract].
HOLDING_KEYS = ("position", "currency", "unit")
KEYS = ("format", "name", "valuation_date", *HOLDING_KEYS, "contract", "market", "model", "method")
PATHS_OPTIONS = list(inspect.signature(read_paths).parameters)[3:]


class Holding(NamedTuple):
    """A contract, and what a file says of it beside its terms."""

    contract: Contract
    position: float | None  # None if it says nothing
    units: Units
    past_volumes: tuple[float, ...] | None = None

    @property
    def size(self) -> float:
        return 1.0 if self.position is None else self.position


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
    currency: str | None = dataclasses.field(default=None, kw_only=True)
    unit: str | None = dataclasses.field(default=None, kw_only=True)  # of volume

    @property
    def units(self) -> Units:
        return Units(self.currency, self.unit)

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
    position: float = 1.0  # 1 if the contract is held, and −1 if it is sold
    past_volumes: tuple[float, ...] | None = None  # if `taken` lists them


def read_deal(path: FilePath) -> Deal:
    """The deal in a TOML file. Paths in it are relative to the file; docs/deals.md has the keys.

    Examples:
        >>> deal = read_deal("examples/deal.toml")
        >>> deal.contract.total, deal.sources[0].columns
        ((2190000.0, 3100000.0), {'delivery': 'delivery', 'price': 'price'})
    """
    return _deal(_load(path), path)


def read_deal_on(path: FilePath, spot_paths: FilePath) -> Deal:
    """The deal, with the paths of a file in place of its model and of any tree."""
    content = _load(path) | {"model": {"paths": os.path.abspath(os.path.expanduser(spot_paths))}}
    method = content.get("method")
    if isinstance(method, dict) and method.get("tree") != "least_squares":
        del content["method"]
    return _deal(content, path)


def _deal(content: dict[str, Any], path: FilePath) -> Deal:
    with within(f"{path}: "):
        check_keys(content, KEYS, "", required=("valuation_date", "contract", "market", "model"))
        today = values.date("valuation_date", content["valuation_date"])
        table = values.typed("contract", content["contract"], dict, "a table such as [contract]")
        file = Path(os.path.expanduser(path))
        with within("contract."), record_sources() as tables:
            contract = contract_from_table(table, today, file.parent)
        setting, holding = _setting(content, file), _holding(content, contract)
        source = "market.curve" if "curve" in content["market"] else "market.forward"
        index = "market.index_curve" if "index_curve" in content["market"] else "market.index"
        with within("", forward=source, index=index, spot="model.paths", dates="model.paths"):
            setting.check_day_start(contract)
            inputs = contract, setting.model, setting.market
            in_stages(*inputs, check_inputs(*inputs))
    files = (*setting.files, *(Path(table.file) for table in tables))
    setting = dataclasses.replace(setting, files=files, sources=(*setting.sources, *tables))
    return Deal(
        **vars(setting), contract=contract, position=holding.size, past_volumes=holding.past_volumes
    )


def read_holding(path: Path, today: Date) -> Holding:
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
            contract = contract_from_table(table, today, path.parent)
        return _holding(content, contract)


def _holding(content: dict[str, Any], contract: Contract) -> Holding:
    position, taken = content.get("position"), content["contract"].get("taken")
    return Holding(
        contract,
        None if position is None else as_position("position", position),
        Units.of(content.get("currency"), content.get("unit")),
        tuple(map(float, taken)) if isinstance(taken, list) else None,
    )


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
    table = content.get("contract")
    for key in table.keys() & HOLDING_KEYS if isinstance(table, dict) else ():
        if key in content:
            raise InputError(f"{path}: contract.{key}: the top level has it too; give only one")
        content[key] = content["contract"].pop(key)
    return content


def _setting(content: dict[str, Any], path: Path) -> Setting:
    today, folder = values.date("valuation_date", content["valuation_date"]), path.parent
    name = values.text("name", content.get("name", path.stem))
    with record_sources() as sources:
        model = _model(content["model"], folder, today)
        market = market_from_table(
            content["market"], folder, today, _clock(content.get("contract"))
        )
    files = (path, *(Path(source.file) for source in sources))
    method, tolerance = method_from_table(content.get("method", {}), model)
    units = Units.of(content.get("currency"), content.get("unit"))._asdict()
    return Setting(
        name, today, model, market, method, tolerance, files, sources=tuple(sources), **units
    )


def _model(table: Any, folder: Path, today: Any) -> AbstractModel:
    if isinstance(table, dict) and "paths" in table:
        for key in table.keys() - {"paths"}:
            raise InputError(f"model.{key}: give either paths or a model")
        return _paths(table["paths"], folder)
    if not isinstance(table, dict) or "file" not in table:
        return model_from_table(table, valuation_date=today)
    for key in table:
        if key != "file":
            raise InputError(f"model.{key}: give either a file or the model's parameters")
    path = values.beside(folder, "model.file", table["file"])
    with within("model.file: "):
        return read_model(path, valuation_date=today)


def _paths(given: object, folder: Path) -> Paths:
    table = {"spot": given} if isinstance(given, str) else given
    check_keys(
        table, ("spot", "strike", "features", *PATHS_OPTIONS), "model.paths", required=["spot"]
    )
    assert isinstance(table, dict)
    options = {key: table[key] for key in PATHS_OPTIONS if key in table}
    for key in options.keys() - {"transpose"}:
        values.file_option("model.paths", key, options[key])
    spot = values.beside(folder, "model.paths.spot", table["spot"])
    if "strike" in table:
        options["strike"] = values.beside(folder, "model.paths.strike", table["strike"])
    names = table.get("features", [])
    names = names if isinstance(names, list) else [names]
    features = [values.beside(folder, "model.paths.features", name) for name in names]
    with within("model.paths: "), advice_as(in_table("paths", table["spot"], "spot")):
        return read_paths(spot, features=features, **options)
