"""Names and addresses as people type them."""

import ipaddress
import re

from fom.base.errors import UserError
from fom.machine.network import Address

_LABEL = r"[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?"


def parse_name(text: str) -> str:
    """A node's or a credential's name. It becomes part of a file's name, so it is kept plain."""
    name = text.strip().lower()
    if not re.fullmatch(r"[a-z0-9][a-z0-9._-]{0,62}", name):
        raise UserError(
            f"{text[:100]!r} is not a name; use up to 63 letters, digits, dots and hyphens, "
            "beginning with a letter or a digit"
        )
    return name


def parse_port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text.strip()) or not 0 < int(text) < 65536:
        raise UserError(f"{text[:100]!r} is not a port; give a number from 1 to 65535")
    return int(text)


def parse_address(text: str, default_port: int) -> Address:
    """Read `host`, `host:port`, `2001:db8::1` or `[2001:db8::1]:port`."""
    whole = text.strip().lower()
    host, port = whole, None
    if bracketed := re.fullmatch(r"\[([^]]*)\]\s*(?::(.*))?", whole):
        host, port = bracketed.groups()
    elif whole.count(":") == 1:
        host, port = whole.split(":")
    canonical = _canonical(host.strip())
    if canonical is None:
        raise UserError(
            f"{text[:100]!r} is not an address that other machines can reach; write it like "
            f"server1, 10.0.0.1:{default_port} or [2001:db8::1]:{default_port}"
        )
    return Address(canonical, default_port if port is None else parse_port(port))


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _canonical(host: str) -> str | None:
    if is_ip(host):
        ip = ipaddress.ip_address(host)
        return None if ip.is_unspecified or ip.is_multicast or "%" in host else str(ip)
    host = host.removesuffix(".")
    if len(host) > 253 or not re.fullmatch(rf"{_LABEL}(?:\.{_LABEL})*", host):
        return None
    # The resolver would read 10.0.1 or 010.0.0.1 as an address that was not meant.
    return None if host.rpartition(".")[2].isdigit() else host
