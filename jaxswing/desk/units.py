"""The currency and the unit of volume that a deal names. They label figures, and convert none."""

from typing import NamedTuple

from jaxswing.errors import InputError

MAX_LENGTH = 20


class Units(NamedTuple):
    currency: str | None = None
    unit: str | None = None

    @staticmethod
    def of(currency: object, unit: object) -> "Units":
        for field, given in (("currency", currency), ("unit", unit)):
            is_label = isinstance(given, str) and given.strip() and given.isprintable()
            if given is not None and not (is_label and len(str(given)) <= MAX_LENGTH):
                example = "USD" if field == "currency" else "MMBtu"
                raise InputError(
                    f'{field}: expected up to {MAX_LENGTH} letters, such as "{example}", '
                    f"got {given!r:.80}"
                )
        return Units(*(None if x is None else str(x).strip() for x in (currency, unit)))

    @property
    def price(self) -> str | None:
        return self.currency and f"{self.currency}/{self.unit or 'unit'}"

    def joined(self, other: "Units", whose: str) -> "Units":
        """What either names. Raises if they differ."""
        for field, own, given in zip(self._fields, self, other, strict=True):
            if own and given and own.casefold() != given.casefold():
                raise InputError(
                    f"{field}: it is {given}, but {whose} is {own}; nothing is converted"
                )
        return Units(*(own or given for own, given in zip(self, other, strict=True)))


def labelled(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label
