import dataclasses
import socket
import time

import pytest
import trio

from fom.base.credential import Credential
from fom.base.identity import Identity, Role
from fom.machine.linux.machine import real_machine
from fom.machine.network import Address
from fom.pki.authority import Authority, new_serial
from fom.rpc.dialer import Dialer
from fom.rpc.handshake import VERSION, Hello, Welcome, expect, send_handshake
from fom.rpc.server import RpcServer
from tests.fom.rpc.echo import ADMIN_ONLY, ECHO, Accepted, Echo


class Office:
    """Issues one cluster's credentials."""

    def __init__(self, folder):
        self.authority = Authority.create(folder.name)
        self.folder = folder
        folder.mkdir()
        (folder / "ca.crt").write_bytes(self.authority.certificate_pem())

    def issue(self, name, role=Role.MOUNT, seconds=3600, **limits):
        identity = Identity(
            name, role, serial=new_serial(), expires=time.time() + seconds, **limits
        )
        path = self.folder / f"{name}.pem"
        path.write_bytes(self.authority.sign(identity))
        return Credential(self.folder / "ca.crt", path, path)

    def foreign(self, name, role):
        """A credential that trusts this cluster, but that another cluster signed."""
        other = Office(self.folder.with_name(f"other-{name}"))
        return dataclasses.replace(other.issue(name, role), ca=self.folder / "ca.crt")


class Site:
    """A real server on loopback, and ways to call on it."""

    def __init__(self, office, nursery):
        self.office = office
        self.nursery = nursery
        self.accepted = Accepted()

    async def start(self, credential=None, *, encrypt=True, host="127.0.0.1"):
        credential = credential or self.office.issue("n1", Role.NODE)
        self.server = RpcServer(real_machine(credential, encrypt=encrypt))
        self.unroute = self.server.route(ECHO, self.accepted)
        self.server.route(ADMIN_ONLY, self.accepted)
        self.address = await self.nursery.start(self.server.serve, Address(host, 0))

    def dialer(self, credential=None, *, encrypt=True):
        machine = real_machine(credential or self.office.issue("a"), encrypt=encrypt)
        return Dialer(machine, self.nursery)

    async def dial(self, handler=None, *, encrypt=True):
        return await self.dialer(encrypt=encrypt).dial(self.address, ECHO, handler)

    async def raw(self, hello=None, repeated=None):
        """A stream just past its handshake, and the server's answer."""
        hello = hello or Hello(VERSION, ECHO.name, encrypt=False)
        network = real_machine(self.office.issue("raw"), encrypt=False).network
        stream = await network.connect(self.address)
        try:
            send_handshake(stream, hello)
            await stream.secure(server_side=False)
            send_handshake(stream, repeated or hello)
            welcome = await expect(stream, Welcome)
        except OSError:
            stream.close()
            raise
        if not welcome.encrypt:
            stream.stop_encrypting()
        return stream, welcome

    def plain(self):
        return trio.socket.from_stdlib_socket(socket.create_connection(self.address))

    async def assert_serving(self):
        assert await (await self.dial()).call(Echo("alive")) == "alive"


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path / "cluster")


@pytest.fixture
async def site(office, nursery):
    return Site(office, nursery)
