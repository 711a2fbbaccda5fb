"""How an option is declared: once, as a field of a frozen dataclass.

The command line's option and its help, the key in a parameter file, and the check of a value
from Python all follow from that field. The parameters of the methods are declared in the same
way. This module loads no numerical library, so `--help` stays quick.

>>> @dataclass(frozen=True)
... class Blur(Options):
...     radius: int = option(1, "The radius in cells.", minimum=1)
>>> Blur("3")
Blur(radius=3)
>>> Blur(0)
Traceback (most recent call last):
tecfill.errors.UsageError: radius is 0, but must be a whole number, at least 1.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
import os
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from tecfill.errors import UsageError

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class About:
    """What the help says of an option or a method's parameter, and which values it takes.

    For both:

    choices           the words that it may be
    minimum, maximum  limits that are allowed themselves
    above, below      limits that are not
    file              it is a FILE[:VAR]. A "field" is laid on the input's cells, and an "array"
                      is used as stored

    For a method's parameter:

    symbol            its name in the paper
    search            the values that `compare --tune` tries

    For an option:

    flag              its spelling in the shell, if that is not its name with hyphens
    metavar           what the help shows in place of the value
    parse             turns text or a Python value into the field's value, or raises ValueError.
                      It must also accept its own result
    expects           what `parse` accepts, in words, for the error message
    repeated          the option may be given several times, and the field is a tuple
    saved             it belongs in a parameter file, because the result depends on it
    """

    meaning: str
    symbol: str = ""
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    below: float | None = None
    file: Literal["field", "array"] | None = None
    search: tuple[float, ...] = ()
    flag: str = ""
    metavar: str | None = None
    parse: Callable[[Any], Any] | None = None
    expects: str = ""
    repeated: bool = False
    saved: bool = True


def option(default: Any, meaning: str, **about: Any) -> Any:
    """Declare a field of an `Options` dataclass. `about` takes the fields of `About`.

    Without `parse`, the field's type must be bool, int, float, str, or a tuple of one of them.
    """
    return dataclasses.field(default=default, metadata={"about": About(meaning, **about)})


@dataclass(frozen=True)
class Setting:
    """One declared field. `kind` is the type of its value, or of each value if `many`."""

    name: str
    default: Any
    about: About
    kind: type
    many: bool
    optional: bool

    @property
    def flag(self) -> str:
        """The option's spelling in the shell."""
        return self.about.flag or "--" + self.name.replace("_", "-")

    @property
    def default_text(self) -> str:
        """The default, spelled as --set would take it."""
        if self.default is None:
            return "none" if self.about.file else "auto"
        values = self.default if self.many else [self.default]
        return ",".join(str(value).lower() if self.kind is bool else str(value) for value in values)

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        about = self.about
        if about.expects:
            return about.expects
        limits = {"at least": about.minimum, "above": about.above}
        limits |= {"at most": about.maximum, "below": about.below}
        words = [f"{word} {limit:g}" for word, limit in limits.items() if limit is not None]
        kind = "FILE[:VAR]" if about.file else " or ".join(about.choices) or _TYPE_NAMES[self.kind]
        text = ", ".join([kind, *words])
        return f"a list with commas, each {text}" if self.many and not about.repeated else text

    @property
    def entry(self) -> tuple[str, str]:
        """A term and its definition, for the listing of a method's parameters."""
        symbol = f"  ({self.about.symbol})" if self.about.symbol else ""
        meaning = f"{self.about.meaning.rstrip('.')} [{self.allowed}]"
        return f"{self.name}={self.default_text}{symbol}", meaning

    def convert(self, value: Any, name: str = "") -> Any:
        """Return the value in its declared type, from text or from a value of Python or JSON.

        A wrong value raises UsageError, which calls the setting `name` if that is given.
        """
        one = self.about.parse or self._convert_one
        try:
            if not (self.about.repeated or (self.many and not self.about.parse)):
                return one(value)
            items = value
            if isinstance(value, str):
                items = [value] if self.about.repeated else value.strip() and value.split(",")
            return tuple(map(one, items if isinstance(items, Iterable) else [items]))
        except (ValueError, TypeError, KeyError, OverflowError):
            message = f"{name or self.name} is {value!r}, but must be {self.allowed}."
            raise UsageError(message) from None

    def _convert_one(self, value: Any) -> Any:
        about = self.about
        if self.kind is bool:
            return _TRUTHS[str(value).strip().lower()]
        if self.kind is str:
            text = os.fspath(value)
            choices = {choice.lower(): choice for choice in about.choices}
            return choices[text.strip().lower()] if choices else text
        is_whole = isinstance(value, numbers.Integral) or str(value).isdecimal()
        number = int(value) if is_whole and self.kind is int else float(value)  # a seed may be long
        if (
            isinstance(value, bool)
            or not -math.inf < number < math.inf
            or self.kind(number) != number
            or (about.minimum is not None and number < about.minimum)
            or (about.above is not None and number <= about.above)
            or (about.maximum is not None and number > about.maximum)
            or (about.below is not None and number >= about.below)
        ):
            raise ValueError(value)
        return self.kind(number)


def settings_of(declaring: type) -> Mapping[str, Setting]:
    """Return the declared fields of a dataclass by name, in the order of declaration."""
    return _settings_of(declaring)


@functools.cache
def _settings_of(declaring: Any) -> Mapping[str, Setting]:
    hints, found = typing.get_type_hints(declaring), {}
    for entry in dataclasses.fields(declaring):
        if "about" not in entry.metadata:
            continue
        hint = hints[entry.name]
        is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
        members = typing.get_args(hint) if is_union else (hint,)
        kind = next(member for member in members if member is not types.NoneType)
        many = typing.get_origin(kind) is tuple
        found[entry.name] = Setting(
            entry.name,
            entry.default,
            entry.metadata["about"],
            typing.get_args(kind)[0] if many else kind,
            many,
            types.NoneType in members,
        )
    return found


class Options:
    """Base of a frozen dataclass whose `option` fields are converted and checked on creation.

    None stands for the default. Fields that are not made by `option` are left alone.
    """

    def __post_init__(self) -> None:
        for name, setting in settings_of(type(self)).items():
            value = getattr(self, name)
            if value is not setting.default:
                converted = setting.default if value is None else setting.convert(value)
                object.__setattr__(self, name, converted)

    @classmethod
    def saved_keys(cls) -> tuple[str, ...]:
        """Return the names under which a parameter file holds these options."""
        return tuple(name for name, each in settings_of(cls).items() if each.about.saved)

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return those entries of `given` that are options of this class."""
        return {name: given[name] for name in settings_of(cls) if name in given}

    def as_settings(self) -> dict[str, Any]:
        """Return the entries of a parameter file, from which `--params` repeats a run."""
        return {key: getattr(self, key) for key in self.saved_keys()}


def words_in(value: Any, separator: str = ",") -> tuple[str, ...]:
    """Split text into words, or spell the items of a list, so that both parse alike.

    >>> words_in("time, lat"), words_in([176, 144]), words_in(2.5)
    (('time', 'lat'), ('176', '144'), ('2.5',))
    """
    if isinstance(value, str) or not isinstance(value, Iterable):
        value = str(value).split(separator)
    return tuple(str(word).strip() for word in value)
