"""Default values for a problem's `args`."""

from collections.abc import Mapping
from typing import Any, TypeAlias

Values: TypeAlias = Mapping[str, Any]


def with_defaults(args: Values | None, defaults: Values) -> Values:
    unknown = sorted(set(args or {}) - set(defaults))
    if unknown:
        raise ValueError(
            f"This problem has no constant {unknown[0]!r}. Use: {', '.join(defaults)}."
        )
    for name, value in (args or {}).items():
        if isinstance(value, str):
            raise TypeError(f"The constant {name!r} is {value!r}. Give a number, such as 1200.5.")
    return {**defaults, **(args or {})}
