"""The console's paths: its files, and its feeds."""

import ipaddress
from collections import deque
from functools import partial
from importlib import resources
from urllib.parse import unquote

import msgspec
import trio

from fom.client.admin import Admin
from fom.config import Config
from fom.machine import Machine
from fom.rpc.dialer import Dialer
from goldrush.console import feeds
from goldrush.console.history import LoadHistory
from goldrush.console.volume_page import volume_tables
from goldrush.web import Get, WebPage

# In failure timeouts. The node that the console asks may be the very one whose cable is pulled.
HASTE = 1.5
MAX_VOLUME_FEEDS = 64  # The one that was made longest ago makes way for a new one.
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
        self._tables_of = partial(volume_tables, admin())
        self._new_feed = feed
        self._volume_feeds: dict[str, feeds.Feed] = {}
        self._history = LoadHistory()
        nursery.start_soon(self._history.follow, admin())

    async def answer(self, request: Get) -> WebPage:
        # Otherwise any web site could read the page, by pointing a name of its own at loopback.
        if self._local and not _is_local(request.host):
            return WebPage(b"Open this page as localhost, or as 127.0.0.1.\n", status=421)
        if request.path in self._feeds:
            return await self._feeds[request.path].get(self._nursery)
        match request.path.split("/"):
            case ["", "api", "tables", "volume", name]:
                return await self._volume_feed(unquote(name)).get(self._nursery)
            case ["", "api", "history", "volume" | "node" as kind, name]:
                points = self._history.of((kind, unquote(name)), trio.current_time())
                return WebPage(msgspec.json.encode(points), "application/json")
        return self._files.get(request.path, WebPage(b"There is no such page.\n", status=404))

    def _volume_feed(self, name: str) -> feeds.Feed:
        if name not in self._volume_feeds:
            if len(self._volume_feeds) >= MAX_VOLUME_FEEDS:
                del self._volume_feeds[next(iter(self._volume_feeds))]
            self._volume_feeds[name] = self._new_feed(partial(self._tables_of, name))
        return self._volume_feeds[name]


def _is_local(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
