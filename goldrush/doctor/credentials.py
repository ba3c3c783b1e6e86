"""Whether the credentials beside a config can be used, now and next month."""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial

from cryptography.exceptions import InvalidSignature

from fom.base import bundle_files
from fom.base.credential import Credential
from fom.base.errors import UserError
from fom.base.identity import Role
from fom.config import Config, Member
from fom.machine.linux.tls import Contexts
from fom.node.certificates import EXPIRY_WARNING
from fom.pki.authority import host_in, read_certificate
from goldrush.doctor.findings import Diagnosis, ok, problem, refusal, warning

CHECK = "certificate"
RENEW = "run `goldrush credential renew` on its bundle, and copy the new files here"


def check_credentials(config: Config, nodes: Sequence[Member]) -> Iterator[Diagnosis]:
    yield _check(partial(config.credential, Role.MOUNT))
    if (config.folder / bundle_files.credential_file(Role.ADMIN)).exists():
        yield _check(partial(config.credential, Role.ADMIN))
    for node in nodes:
        yield _check(partial(config.credential, Role.NODE, node.name))
        if config.store is None:
            yield _check(partial(config.etcd_credential, node.name), node.address.host)


def _check(find: Callable[[], Credential], host: str | None = None) -> Diagnosis:
    try:
        credential = find()
        Contexts(credential)  # loads the files, and so checks the key
        certificate, ca = map(read_certificate, (credential.certificate, credential.ca))
    except UserError as error:
        return refusal(CHECK, error)
    path, now = credential.certificate, datetime.now(UTC)
    begins, ends = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    try:
        certificate.verify_directly_issued_by(ca)
    except (ValueError, TypeError, InvalidSignature):
        text = f"{path} was not issued by {credential.ca.name}"
        return problem(CHECK, text, "copy all of this machine's bundle again")
    if host is not None and host_in(certificate) != host:
        text = f"{path} is for {host_in(certificate)}, but the config says {host}"
        return problem(CHECK, text, "restore the address, or use `goldrush cluster replace`")
    if now < begins:
        text = f"{path} is valid from {begins:%F}, and this machine's date is {now:%F}"
        return problem(CHECK, text, "set the clock")
    if now > ends:
        return problem(CHECK, f"{path} expired on {ends:%F}", RENEW)
    if (ends - now).total_seconds() < EXPIRY_WARNING:
        return warning(CHECK, f"{path} expires on {ends:%F}", RENEW)
    return ok(CHECK, f"{path} is valid until {ends:%F}")
