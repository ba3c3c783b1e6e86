"""Takes typed values from one TOML table, with errors that name the key."""

import difflib
from collections.abc import Callable, Collection
from typing import TypeVar

from fom.base.errors import UserError

T = TypeVar("T")
D = TypeVar("D")


class TomlTable:
    """One table. `keys` are the allowed keys, or None for any; case and hyphens do not matter."""

    def __init__(self, raw: object, prefix: str, keys: Collection[str] | None) -> None:
        if not isinstance(raw, dict):
            name = prefix.removesuffix(".")
            raise UserError(f"{name} must be a table; put its keys under a line [{name}]")
        self._prefix = prefix
        self._values: dict[str, object] = {}
        for written, value in raw.items():
            key = written.strip().lower()
            if keys is not None:
                key = key.replace("-", "_")
                if key not in keys:
                    raise UserError(f"unknown key {prefix + written[:100]!r}; {_hint(key, keys)}")
            if key in self._values:
                raise UserError(f"{prefix + key!r} is given twice; remove one")
            self._values[key] = value

    def names(self) -> list[str]:
        return list(self._values)

    def table(self, key: str, keys: Collection[str] | None) -> "TomlTable":
        return TomlTable(self._values.get(key, {}), f"{self._prefix}{key}.", keys)

    def get(self, key: str, parse: Callable[[str], T], default: D) -> T | D:
        return self._parse(key, self._values[key], parse) if key in self._values else default

    def require(self, key: str, parse: Callable[[str], T]) -> T:
        if key not in self._values:
            raise UserError(f'{self._prefix}{key} is missing; add a line {key} = "..."')
        return self._parse(key, self._values[key], parse)

    def each(self, key: str, parse: Callable[[str], T]) -> tuple[T, ...]:
        """A list's values. A single value is a list of one."""
        found = self._values.get(key, [])
        values = found if isinstance(found, list) else [found]
        return tuple(self._parse(key, value, parse) for value in values)

    def _parse(self, key: str, value: object, parse: Callable[[str], T]) -> T:
        try:
            if not isinstance(value, str | int | float):
                raise UserError(f"a {type(value).__name__} does not fit; give one value, in quotes")
            if isinstance(value, int) and value.bit_length() > 64:
                raise UserError("the number is too long; check it")
            if "\0" in str(value):
                raise UserError("it holds a zero byte; remove that")
            return parse(str(value).strip())
        except UserError as error:
            raise UserError(f"{self._prefix}{key}: {error}") from None


def parse_flag(text: str) -> bool:
    if text.lower() in ("true", "yes", "on", "1"):
        return True
    if text.lower() in ("false", "no", "off", "0"):
        return False
    raise UserError(f"{text[:100]!r} is neither true nor false; write one of those")


def _hint(key: str, keys: Collection[str]) -> str:
    if close := difflib.get_close_matches(key[:100], keys, n=1):
        return f"did you mean {close[0]!r}?"
    return f"the keys of that table are {', '.join(keys)}"
