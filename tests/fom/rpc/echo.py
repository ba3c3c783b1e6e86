"""A small protocol for the tests of the RPC layer and of the simulated network."""

import trio

from fom.base.identity import Role
from fom.rpc.message import Endpoint, Message


class Echo(Message[str]):
    text: str = ""


class Keep(Message[int]):
    """Is not answered until the test does so."""


class Decline(Message[None]):
    pass


class Note(Message[None]):
    number: int = 0


class Pull(Message[None]):
    size: int


class Blob(Message[int]):
    content: bytes


ECHO = Endpoint("echo", frozenset(Role), (Echo, Keep, Decline, Note, Pull, Blob), (Echo, Note))
ADMIN_ONLY = Endpoint("administration", frozenset({Role.ADMIN}), (Echo,))


class Echoer:
    def __init__(self, connection=None):
        self.connection = connection
        self.notes = []
        self.kept = []
        self.ends = []
        self.ended = trio.Event()

    def handle(self, request):
        match request.message:
            case Echo(text):
                request.reply(text, request.data)
            case Keep():
                self.kept.append(request)
            case Decline():
                request.refuse("not today")
            case Note(number):
                self.notes.append((number, bytes(request.data)))
            case Pull(size):
                request.reply(None, bytes(size))
            case Blob(content):
                request.reply(len(content))

    def closed(self, why):
        self.ends.append(why)
        self.ended.set()


class Accepted(list):
    """An `accept` function that keeps its handlers."""

    def __call__(self, connection):
        self.append(Echoer(connection))
        return self[-1]
