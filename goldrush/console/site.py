"""The console's paths: its files, and its feeds."""

import ipaddress
from collections import deque
from functools import partial
from importlib import resources

import trio

from fom.client.admin import Admin
from fom.config import Config
from fom.machine import Machine
from fom.rpc.dialer import Dialer
from goldrush.console import feeds
from goldrush.web import Get, WebPage

# In failure timeouts. The node that the console asks may be the very one whose cable is pulled.
HASTE = 1.5
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Console:
    def __init__(
        self, machine: Machine, config: Config, nursery: trio.Nursery, *, local: bool
    ) -> None:
        """If `local`, it answers only to names of this machine."""
        self._nursery = nursery
        self._local = local
        self._files = {
            f"/{file.name}": WebPage(file.read_bytes(), f"{_TYPES[kind]}; charset=utf-8")
            for file in (resources.files("goldrush.console") / "static").iterdir()
            if (kind := file.name.rpartition(".")[2]) in _TYPES
        }
        self._files["/"] = self._files["/index.html"]
        # Each feed has its own link, so that one that waits for the store holds up no other.
        admin = partial(Admin, machine, config, Dialer(machine, nursery), first_attempt=HASTE)
        feed = partial(feeds.Feed, failure_timeout=config.timings.failure)
        self._feeds = {
            "/api/status": feed(partial(feeds.status, admin(), config.cluster_id)),
            "/api/events": feed(partial(feeds.events, admin(), deque())),
            "/api/availability": feed(partial(feeds.availability, admin())),
        }

    async def answer(self, request: Get) -> WebPage:
        # Otherwise any web site could read the page, by pointing a name of its own at loopback.
        if self._local and not _is_local(request.host):
            return WebPage(b"Open this page as localhost, or as 127.0.0.1.\n", status=421)
        if request.path in self._feeds:
            return await self._feeds[request.path].get(self._nursery)
        return self._files.get(request.path, WebPage(b"There is no such page.\n", status=404))


def _is_local(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
