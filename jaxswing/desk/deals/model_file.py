"""Models as TOML: the [model] table of a deal, and model files."""

import difflib
import tomllib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxswing.aliases import Date, FilePath
from jaxswing.atomic import replacing
from jaxswing.checks import host_floats
from jaxswing.desk.files.formats.decoding import decode
from jaxswing.desk.files.formats.sheets import read_bytes
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date, is_dated, year_fractions
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.gaussian import MAX_FACTORS, DeliveryScale, GaussianFactors
from jaxswing.models.indexed import IndexedStrike
from jaxswing.models.spikes import Spikes

FORMAT = 1
MAX_BYTES = 5_000_000
MODEL_KEYS = ("sigma", "alpha", "correlation", "shift", "delivery_scale", "index", "spikes")
THREE_FACTOR_KEYS = ("spot_sigma", "spot_alpha", "level_sigma", "seasonal_sigma")
# The subtables that wrap a model, from the inside out: the class, its keys, and its optional keys.
WRAPPERS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "index": (IndexedStrike, ("sigma", "alpha", "correlation"), ("index_correlation",)),
    "spikes": (Spikes, ("intensity", "mean_size", "decay"), ()),
}


def load_toml(path: FilePath) -> dict[str, Any]:
    """The tables of a TOML file, which may have a byte-order mark or be in UTF-16."""
    data = read_bytes(path, MAX_BYTES)
    try:
        text = decode(str(path), data, None, has_option=False)
    except InputError:
        raise InputError(f"{path}: not a text file, or damaged; save it as UTF-8") from None
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; it holds non-breaking spaces, so retype them" if "\xa0" in text else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None


def check_keys(
    table: Any, allowed: Collection[str], field: str, *, required: Collection[str] = ()
) -> None:
    """Raise for an unknown or a missing key. `field` names the table; "" is the top level."""
    if not isinstance(table, dict):
        raise InputError(f"{field}: expected a table such as [{field}], got {table!r:.80}")
    prefix = f"{field}." if field else ""
    for key in table:
        if key not in allowed:
            nearest = difflib.get_close_matches(str(key).lower(), list(allowed), n=1)
            advice = f"did you mean {nearest[0]}?" if nearest else f"expected {', '.join(allowed)}"
            raise InputError(f"{prefix}{key}: unknown key; {advice}")
    for key in required:
        if key not in table:
            raise InputError(f"{prefix}{key}: missing")


def model_from_table(
    table: dict[str, Any], *, field: str = "model", valuation_date: Date | None = None
) -> AbstractFactorModel:
    """The model in a [model] table. Dates in its delivery scale need `valuation_date`."""
    return _model(table, field, valuation_date, 0.0)


def read_model(path: FilePath, *, valuation_date: Date | None = None) -> AbstractFactorModel:
    """The model in a model file.

    If `valuation_date` is not the file's, a delivery scale stays with its calendar dates.
    """
    content = load_toml(path)
    with _prefixed(f"{path}: "):
        if "format" not in content:
            raise InputError(f"format: missing; a model file starts with format = {FORMAT}")
        version = content["format"]
        if type(version) is not int or version < 1:
            raise InputError(f"format: expected {FORMAT}, got {version!r:.80}")
        if version > FORMAT:
            raise InputError(
                f"format: the file has format {version}, and this jaxswing reads up to {FORMAT}; "
                "upgrade jaxswing"
            )
        check_keys(content, ("format", "valuation_date", "model"), "", required=["model"])
        written = content.get("valuation_date", valuation_date)
        today = written if valuation_date is None else valuation_date
        age = 0.0
        if written is not None:
            age = float(year_fractions(as_date("valuation_date", today), written))
        return _model(content["model"], "model", today, age)


def write_model(
    path: FilePath,
    model: AbstractModel,
    *,
    valuation_date: Date | None = None,
    notes: Sequence[str] = (),
) -> None:
    """Write a file that `read_model` reads back exactly. `notes` become comments.

    `valuation_date` is the date from which the times of a delivery scale count.
    """
    table = _table(model)
    _model(table, "model", None, 0.0)  # Never replace a file by one that cannot be read.
    lines = [f"# {_printable(line)}" for note in notes for line in note.splitlines()]
    lines.append(f"format = {FORMAT}")
    if valuation_date is not None:
        today = str(as_date("valuation_date", valuation_date)).removesuffix("T00:00:00")
        lines.append(f"valuation_date = {today}")
    # The two required keys go last, so a file that was cut short is never another model.
    keys = sorted(table, key=lambda key: key in ("sigma", "alpha"))
    lines += ["", "[model]", *(f"{key} = {_toml(table[key])}" for key in keys), ""]
    try:
        with replacing(Path(path).expanduser()) as scratch:
            scratch.write_text("\n".join(lines), encoding="utf-8", newline="\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


@contextmanager
def _prefixed(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{prefix}{error}") from None


def _model(table: Any, field: str, today: Any, age: float) -> AbstractFactorModel:
    is_three_factor = isinstance(table, dict) and table.keys() & {"type", *THREE_FACTOR_KEYS}
    model = (
        _three_factor(table, field, today)
        if is_three_factor
        else _factors(table, field, today, age)
    )
    for name, (wrapper, keys, optional) in WRAPPERS.items():
        if name in table:
            check_keys(table[name], keys + optional, f"{field}.{name}", required=keys)
            with _prefixed(f"{field}.{name}."):
                _refuse_booleans(table[name])
                model = wrapper(model, **table[name])
    return model


def _factors(table: dict[str, Any], field: str, today: Date | None, age: float) -> GaussianFactors:
    check_keys(table, MODEL_KEYS, field, required=("sigma", "alpha"))
    terms = {key: value for key, value in table.items() if key not in WRAPPERS}
    if "delivery_scale" in terms:
        terms["delivery_scale"] = _scale(
            terms["delivery_scale"], f"{field}.delivery_scale", today, age
        )
    with _prefixed(f"{field}."):
        _refuse_booleans(terms)
        return GaussianFactors(**terms)


def _three_factor(table: dict[str, Any], field: str, today: Date | None) -> GaussianFactors:
    if table.get("type") != "three_factor":
        found = f"got {table['type']!r:.80}" if "type" in table else "which is missing"
        raise InputError(f'{field}.type: expected "three_factor", {found}')
    own = (*THREE_FACTOR_KEYS, "peak", "correlation", "shift")
    check_keys(table, ("type", *own, *WRAPPERS), field, required=THREE_FACTOR_KEYS)
    if today is None:
        raise InputError(f"{field}.type: the seasons of three_factor need a valuation_date")
    terms = {key: table[key] for key in own if key in table}
    with _prefixed(f"{field}."):
        _refuse_booleans(terms)
        return GaussianFactors.three_factor(today, **terms)


def _scale(table: Any, field: str, today: Any, age: float) -> DeliveryScale:
    check_keys(table, ("times", "scales", "yearly"), field, required=("times", "scales"))
    with _prefixed(f"{field}."):
        _refuse_booleans({key: table[key] for key in ("times", "scales")})
        if not is_dated(table["times"]):
            times = host_floats("times", table["times"]) - age
        elif today is None:
            raise InputError("times: dates need a valuation_date")
        else:
            times = year_fractions(table["times"], today)
        return DeliveryScale(times, table["scales"], yearly=table.get("yearly", False))


def _refuse_booleans(table: dict[str, Any]) -> None:
    """NumPy would read [true, 0.5] as [1, 0.5]."""

    def has_boolean(value: Any) -> bool:
        return any(map(has_boolean, value)) if isinstance(value, list) else isinstance(value, bool)

    for key, value in table.items():
        if has_boolean(value):
            raise InputError(f"{key}: expected numbers, got true or false")


def _table(model: Any) -> dict[str, Any]:
    for name, (wrapper, keys, optional) in WRAPPERS.items():
        if type(model) is wrapper:
            return _table(model.model) | {name: _numbers(model, keys + optional)}
    if type(model) is not GaussianFactors:
        raise InputError(f"model: a model file cannot hold a {type(model).__name__}")
    table = _numbers(model, ("sigma", "alpha", "correlation", "shift"))
    if model.delivery_scale is not None:
        table["delivery_scale"] = _numbers(model.delivery_scale, ("times", "scales"))
        if model.delivery_scale.yearly:
            table["delivery_scale"]["yearly"] = True
    return table


def _numbers(part: Any, keys: Sequence[str]) -> dict[str, Any]:
    return {key: host_floats(key, getattr(part, key)).tolist() for key in keys}


def _toml(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list) and len(value) > MAX_FACTORS and isinstance(value[0], list):
        return (
            "[\n" + "".join(f"  {row!r},\n" for row in value) + "]"
        )  # Scales, an interval a line.
    return repr(value)  # Python's floats and lists of them are TOML's, and lose no digit.


def _printable(line: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in line)
