"""Byte streams between machines."""

from typing import NamedTuple, Protocol


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Network(Protocol):
    """Makes and accepts authenticated streams, with this process's credential."""
