"""TLS contexts for one credential, which follow its files when they are renewed."""

import ssl
from contextlib import suppress

from fom.base.credential import Credential, identity_of
from fom.base.errors import UserError
from fom.base.identity import Identity


class Contexts:
    def __init__(self, credential: Credential) -> None:
        self._credential = credential
        self._identity: Identity | None = None
        self._identified: ssl.SSLContext | None = None
        try:
            self._load()
        except OSError as error:
            raise UserError(
                f"the credential {credential.certificate} cannot be used: "
                f"{error.strerror or error}; copy it again with its key and {credential.ca.name}"
            ) from error

    def current(self, *, server_side: bool) -> ssl.SSLContext:
        # Halfway through a renewal the key and the certificate do not match: keep the old pair.
        with suppress(OSError):
            if self._stamp() != self._loaded:
                self._load()
        return self._server if server_side else self._client

    def identity(self) -> Identity | None:
        """Read our own certificate. If it is not valid now, return the last one that was."""
        if (client := self.current(server_side=False)) is not self._identified:
            self._identified = client
            with suppress(ssl.SSLError, ValueError):
                self._identity = identity_of(self._own_certificate())
        return self._identity

    def _own_certificate(self) -> dict[str, object]:
        """`ssl` parses only a peer's certificate, so shake hands with ourselves, in memory."""
        caller = self._context(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        caller.verify_mode = ssl.CERT_NONE  # a mount's certificate is not valid for a server
        there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
        client, server = caller.wrap_bio(back, there), self._server.wrap_bio(there, back, True)
        for side in (client, server, client, server):
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
        return dict(server.getpeercert() or {})

    def _stamp(self) -> list[tuple[int, int, int]]:
        paths = (self._credential.ca, self._credential.certificate, self._credential.key)
        return [(s.st_ino, s.st_size, s.st_ctime_ns) for s in (path.stat() for path in paths)]

    def _load(self) -> None:
        stamp = self._stamp()
        server = self._context(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
        client = self._context(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        server.num_tickets = 0  # a resumed session would skip the check of its certificate
        self._server, self._client, self._loaded = server, client, stamp

    def _context(self, context: ssl.SSLContext) -> ssl.SSLContext:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False  # the dialer checks the node's name instead
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(self._credential.ca)
        context.load_cert_chain(self._credential.certificate, self._credential.key, password=b"")
        return context
