"""Tables that know their keys, and values that forgive their spelling."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

MAX_POINTS = 1000
_MAX_LABEL = 120
_PREFIXES = {
    "f": -15,
    "p": -12,
    "n": -9,
    "u": -6,
    "\u03bc": -6,
    "m": -3,
    "K": 3,
    "M": 6,
    "G": 9,
    "T": 12,
}
_TOP_KEYS = ("kind", "title", "seed", "ebno_db", "snr_db", "complexity", "num_draws")
_OTHER_AXIS = {"ebno_db": "snr_db", "snr_db": "ebno_db"}


class Mistake(ValueError):
    """A fault in the value of ``key``, below the table that is being checked."""

    def __init__(self, message: str, *key: str | int) -> None:
        super().__init__(message)
        self.key = key


def _plain(name: str) -> str:
    """A name without case and separators."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", name).casefold())


def suggest(name: str, known: Collection[str]) -> str:
    """A sentence with the nearest of the ``known`` names, or else with all of them."""
    plain = {_plain(option): option for option in known}
    wanted = _plain(name[:100])

    def likeness(option: str) -> float:
        # The second ratio ignores order, and so forgives swapped letters.
        matcher = difflib.SequenceMatcher(None, wanted, option)
        return (matcher.ratio() + matcher.quick_ratio()) / 2

    best = max(plain, key=lambda option: (len(wanted) > 2 and wanted in option, likeness(option)))
    # Another number is no slip of the pen: 8-PSK is not BPSK, nor 60 GHz 73.
    same_numbers = set(re.findall(r"\d+", wanted)) <= set(re.findall(r"\d+", best))
    if same_numbers and (likeness(best) > 0.55 or (len(wanted) > 2 and wanted in best)):
        return f"Did you mean `{plain[best]}`?"
    return f"Choose from {', '.join(known)}."


class Section(BaseModel):
    """A table of an experiment file."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields)
                if (other := _OTHER_AXIS.get(key)) in cls.model_fields:
                    hint = f"Did you mean `{other}`?"
                elif key in _TOP_KEYS and "kind" not in cls.model_fields:
                    hint = "It belongs at the top of the file, before the first [table]."
                raise Mistake(f"unknown key. {hint}", key)
        return table

    def changed(self) -> dict[str, Any]:
        """The keys that differ from their defaults, so that a key added later changes nothing."""
        return self.model_dump(mode="json", exclude_defaults=True)


def canonical(value: Any, names: Collection[str], aliases: Mapping[str, str] | None = None) -> str:
    """The one of ``names`` that ``value`` spells."""
    spellings = {name: name for name in names} | dict(aliases or {})
    for spelling, name in spellings.items():
        if _plain(str(value)) == _plain(spelling):
            return name
    raise ValueError(f"unknown value {value!r}. {suggest(str(value), names)}")


def choice(*names: str, aliases: Mapping[str, str] | None = None) -> BeforeValidator:
    return BeforeValidator(lambda value: canonical(value, names, aliases))


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number; got {str(value).lower()}.")
    return value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Whole = Annotated[int, BeforeValidator(_number)]
Real = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Iterations = Annotated[Whole, Field(ge=1, le=1000)]
Decibels = Annotated[Real, Field(ge=-100, le=100)]


def unit(symbol: str) -> BeforeValidator:
    """Also takes text with the unit and an SI prefix, such as "400 MHz"."""

    def convert(value: Any) -> Any:
        text = (
            "".join(unicodedata.normalize("NFKC", value).split()) if isinstance(value, str) else ""
        )
        if not text.lower().endswith(symbol.lower()):
            return value
        number, exponent = text[: -len(symbol)], 0
        if number[-1:].isalpha():
            number, prefix = number[:-1], number[-1]
            # No bandwidth is in millihertz, so the case of a frequency is free.
            exponent = _PREFIXES.get(prefix.upper() if symbol == "Hz" else prefix, 0)
            number = number if exponent else text
        try:
            return float(Decimal(number).scaleb(exponent))
        except ArithmeticError:
            raise ValueError(f"must be a number of {symbol}; got {value!r}.") from None

    return BeforeValidator(convert)


def _one_line(text: Any) -> Any:
    if isinstance(text, int | float) and not isinstance(text, bool):
        text = f"{text:g}" if abs(text) < 1e300 else str(text)
    if not isinstance(text, str):
        return text
    line = " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())
    if not 0 < len(line) <= _MAX_LABEL:
        raise ValueError(f"must have from 1 to {_MAX_LABEL} characters.")
    return line


Label = Annotated[str, BeforeValidator(_one_line)]


class Range(Section):
    start: Decibels
    stop: Decibels
    step: Annotated[Real, Field(ge=0.001)] = 1.0

    def values(self) -> list[float]:
        count = int((self.stop - self.start) / self.step + 1e-9) + 1
        if self.stop < self.start or count > MAX_POINTS:
            raise ValueError(f"must go up from `start` to `stop` in at most {MAX_POINTS} points.")
        return [self.start + index * self.step for index in range(count)]


def _expand(value: Any) -> Any:
    return Range.model_validate(value).values() if isinstance(value, dict) else as_list(value)


def _tidy(values: list[float]) -> list[float]:
    """Equal points get equal numbers, however they were computed."""
    return sorted({round(value, 6) + 0.0 for value in values})


EbNoList = Annotated[
    list[Decibels],
    Field(min_length=1, max_length=MAX_POINTS),
    BeforeValidator(_expand),
    AfterValidator(_tidy),
]


def by_key(key: str, sections: Mapping[str, type[Section]]) -> BeforeValidator:
    """Checks a table against the section that its ``key`` names. A bare name is such a table."""

    def validate(table: Any) -> Section:
        table = table if isinstance(table, dict) else {key: table}
        if key not in table:
            for misspelled in difflib.get_close_matches(key, map(str, table), n=1):
                raise Mistake(f"unknown key. Did you mean `{key}`?", misspelled)
            raise Mistake(f"is missing. Choose from {', '.join(sections)}.", key)
        try:
            name = canonical(table[key], sections)
        except ValueError as error:
            raise Mistake(str(error), key) from None
        return sections[name].model_validate(table | {key: name})

    return BeforeValidator(validate)
