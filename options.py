"""Options that are declared once, as a dataclass's fields, for the command line, Python and stored files."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields, replace
from typing import Any, NoReturn

from .errors import UsageError

_DECIMAL_COMMA = re.compile(r"\d+,\d+")
_NO_LIMITS = (0, 0)


@dataclass(frozen=True)
class Option:
    """How an option is spelled, explained and checked.

    Attributes
    ----------
    kind
        bool, int, float, str, tuple (of numbers), ``InputFile`` or ``InputFolder``.
    flags
        By default the field's name with dashes. A bool that is true by default has ``--no-`` in front.
    words
        What a number may be given as instead, such as ``auto``.
    many
        The field is a tuple of such values, and the flag takes several words.
    """

    group: str
    kind: type
    help: str
    limits: tuple[float, float] = _NO_LIMITS
    unit: str = ""
    choices: tuple[Any, ...] = ()
    flags: tuple[str, ...] = ()
    metavar: str | None = None
    words: tuple[str, ...] = ()
    many: bool = False
    default: Any = None

    def parse(self, text: str) -> Any:
        """The value of typed text."""
        if text.strip().lower() in self.words:
            return text.strip().lower()
        if self.kind is str:
            return next((name for name in self.choices if name.lower() == text.strip().lower()), text)
        if self.kind is bool:
            return text.strip().lower() in ("1", "on", "true", "yes")
        numbers = parse_numbers(text, self.flags[0])
        if self.kind is tuple:
            return numbers
        if len(numbers) != 1:
            raise UsageError(f"{self.flags[0]} is {text!r}; give one number, with a decimal point.")
        return int(numbers[0]) if self.kind is int and numbers[0].is_integer() else numbers[0]

    def show(self, value: Any) -> str:
        """A value as it would be typed; empty if it is unset."""
        items = [] if value is None else _listed(value)
        return ",".join(f"{item:.10g}" if isinstance(item, float) else str(item) for item in items)

    def check(self, value: Any) -> None:
        """Refuse a value outside the choices or limits."""
        flag, (low, high) = self.flags[0], self.limits
        if self.words and isinstance(value, str):
            if value not in self.words:
                raise UsageError(f"{flag} is {value!r}; give {', '.join(self.words)} or a number.")
        elif self.choices:
            if value not in self.choices:
                raise UsageError(f"{flag} is {value!r}; use one of {', '.join(map(str, self.choices))}.")
        elif self.limits != _NO_LIMITS:
            for number in value if self.kind is tuple else [value]:
                if not low <= number <= high:
                    verb = "has the value" if self.kind is tuple else "is"
                    in_ms = self.unit == "s" and max(low, 0.005) <= number / 1000 <= high
                    span = f"from {low:.10g} to {high:.10g} {self.unit}".strip()
                    hint = " Give seconds, not milliseconds." if in_ms else ""
                    raise UsageError(f"{flag} {verb} {number:g}; it must be {span}.{hint}")
                if self.kind is int and number != int(number):
                    raise UsageError(f"{flag} is {number:g}; give a whole number.")


class InputFile:
    """The kind of an option that names a file, whose change makes results stale."""


class InputFolder:
    """The kind of an option that names a folder."""


def option(default: Any, *description: Any, **details: Any) -> Any:
    """A dataclass field that carries its ``Option``."""
    return field(default=default, metadata={"option": Option(*description, default=default, **details)})  # type: ignore[misc]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Fields made with ``option`` are checked on creation. Any other field has no flag."""

    def __post_init__(self) -> None:
        for name, spec in self.specification().items():
            if (value := getattr(self, name)) is None:
                continue
            if spec.kind is tuple:
                vars(self)[name] = value = tuple(map(float, _listed(value)))
            if spec.many:
                vars(self)[name] = value = tuple(_listed(value))
            for item in value if spec.many else [value]:
                self._check(spec, item)

    def _check(self, spec: Option, value: Any) -> None:
        spec.check(value)

    @classmethod
    def specification(cls) -> dict[str, Option]:
        """Each field's option, with its flags."""
        declared = {item.name: item.metadata["option"] for item in fields(cls) if "option" in item.metadata}
        return {
            name: replace(
                spec, flags=spec.flags or (f"--{'no-' * (spec.default is True)}{name.replace('_', '-')}",)
            )
            for name, spec in declared.items()
        }

    @classmethod
    def flag(cls, name: str) -> str:
        """How a field is spelled on the command line.

        Parameters
        ----------
        name
            Of a field.

        Returns
        -------
        str
            As ``--t1-blood``.
        """
        return cls.specification()[name].flags[0]

    def refuse(self, name: str, reason: str) -> NoReturn:
        """Raise an error that names an option and its value.

        Parameters
        ----------
        name
            Of the field.
        reason
            What is wrong or what to do, with no full stop.

        Raises
        ------
        UsageError
            Always.
        """
        spec = self.specification()[name]
        raise UsageError(f"{spec.flags[0]} is {spec.show(getattr(self, name))}; {reason}.")


def parse_numbers(text: str, flag: str) -> tuple[float, ...]:
    """Numbers set apart by commas, spaces or semicolons. With the last two, a comma may be decimal."""
    words = re.split(r"\s*;\s*|,?\s+", text.strip().strip("[]()").strip().rstrip(",;"))
    if len(words) > 1 and "." not in text and any(_DECIMAL_COMMA.fullmatch(word) for word in words):
        words = [word.replace(",", ".") for word in words]
    try:
        parts = [part for word in words for part in word.split(",") if part]
        if parts and not any(re.fullmatch(r"0\d+", part) for part in parts):
            return tuple(_number(part) for part in parts)
    except (ValueError, ZeroDivisionError):
        pass
    raise UsageError(f"{flag} is {text!r}; give numbers with a decimal point, such as 0.25 or 0.25,1.5.")


def _number(word: str) -> float:
    numerator, divided, denominator = word.partition("/")
    return float(numerator) / float(denominator) if divided else float(word)


def _listed(value: Any) -> Any:
    return value if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
