"""A string that does not print."""

from typing import NoReturn


class Secret:
    """Prints masked wherever it lands. Searching for `reveal(` finds every use of a real value."""

    __slots__ = ("_value",)

    def __init__(self, value: str) -> None:
        self._value = value

    def reveal(self) -> str:
        return self._value

    def __repr__(self) -> str:
        return "[secret]"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a secret can't be serialised")
