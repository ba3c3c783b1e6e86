"""The decisions on which mirroring's promises rest, as plain functions over plain values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fom.base.timings import MAX_DRIFT
from fom.model.service import Service
from goldrush.protocol.mirroring import MirrorReport, Standing
from goldrush.protocol.settings import Durability

NEVER = float("-inf")


@dataclass(slots=True, eq=False)
class MirrorProgress:
    """What the primary knows of another plex. It outlives any one connection."""

    node: str
    received: int = -1  # the last of our records that is in its journal
    synced: int = -1  # and the last that is on its disk
    lease_end: float = NEVER
    confirmed_in_sync: bool = False  # The store shows it in sync, and no drop was asked for.


def accepts_epoch(epoch: int, newest: int) -> bool:
    """Whether to take records from the primary of `epoch`, having heard of epoch `newest`."""
    return epoch >= newest


def epoch_is_unused(epoch: int, promised: int) -> bool:
    """Whether a primary may name records in `epoch`. Else two records could get one name."""
    return epoch > promised


def waits_for_own_disk(durability: Durability, mirrors: Sequence[MirrorProgress]) -> bool:
    """Whether replies wait for our own sync. With one plex left, `mirrored` acts as `disk`."""
    for mirror in mirrors:
        if mirror.confirmed_in_sync:
            return durability is Durability.DISK
    return True


def committed(
    newest: int, synced: int, mirrors: Sequence[MirrorProgress], durability: Durability
) -> int:
    """The last record that a reply may show, given the primary's newest and last synced ones."""
    last = synced if waits_for_own_disk(durability, mirrors) else newest
    for mirror in mirrors:
        last = min(last, mirror.synced if durability is Durability.DISK else mirror.received)
    return last


def on_every_disk(synced: int, mirrors: Sequence[MirrorProgress]) -> int:
    """The last record that `fsync` may vouch for."""
    for mirror in mirrors:
        synced = min(synced, mirror.synced)
    return synced


def may_checkpoint(newest: int, stable: int) -> int:
    """The last record that a plex may checkpoint: no later primary can lack a stable one."""
    return min(newest, stable)


def must_count(service: Service, node: str, proposed_at: int) -> bool:
    """Whether a mirror must stay in the ack set.

    A proposal to admit it may land for as long as the record has the version that it named.
    """
    return node in service.in_sync or service.version <= proposed_at


def lease_held_until(asked_at: float, seconds: float) -> float:
    """When the primary stops trusting a lease. The answer may have been on its way for long."""
    return asked_at + seconds * (1 - MAX_DRIFT)


def lease_given_until(given_at: float, seconds: float) -> float:
    """When the giver knows that a lease is over, and every cache lease under it."""
    return given_at + seconds * (1 + MAX_DRIFT)


def read_lease_end(now: float, lease: float, mirrors: Sequence[MirrorProgress]) -> float:
    """Until when no other plex can have begun to serve. It takes a lease from every mirror."""
    end = lease_held_until(now, lease)
    for mirror in mirrors:
        end = min(end, mirror.lease_end)
    return end


def lease_holds(end: float, called_at: float) -> bool:
    """Whether the state at `called_at` may be shown."""
    return called_at < end


def leases_at_start(now: float, lease: float) -> float:
    """A plex that restarts has forgotten its last lease, so it assumes it has just given one."""
    return lease_given_until(now, lease)


def old_leases_end(given_until: float, now: float, lease: float, *, forced: bool) -> float:
    """When no earlier primary's lease is left. Each needed this plex's, if it was in sync."""
    return max(given_until, lease_given_until(now, lease)) if forced else given_until


@dataclass(frozen=True)
class Lead:
    """This plex may be the primary. `after_loss` says that acknowledged records may be lost."""

    after_loss: bool


@dataclass(frozen=True)
class Yield:
    """The plex on `node` is better fit to lead."""

    node: str
    reason: str


@dataclass(frozen=True)
class Wait:
    """No plex may lead until more of them have answered, or an operator steps in."""

    reason: str


def choose_leader(
    own: MirrorReport, others: Mapping[str, MirrorReport | None]
) -> Lead | Yield | Wait:
    """Whether this plex may lead, given the other in-sync ones (None: it has not answered)."""
    heard = {node: report for node, report in others.items() if report is not None}
    silent = sorted(others.keys() - heard.keys())
    whole = [report for report in (own, *heard.values()) if report.is_whole]
    floor = max((report.checkpointed for report in whole), default=0)
    furthest = max(report.position for report in (own, *heard.values()))

    def rank(report: MirrorReport) -> tuple[Standing, int, int]:
        if report.is_whole and report.position.number < floor:
            return Standing.USELESS, 0, 0  # it lacks what was on every disk: an old image
        if report.standing is Standing.REBUILDABLE and report.position < furthest:
            return Standing.USELESS, 0, 0  # it would be copied over a plex of which more is left
        if report.standing is Standing.SUSPECT:
            return report.standing, *report.position
        return report.standing, 0, 0

    standing = rank(own)[0]
    best = max(sorted(heard), key=lambda node: rank(heard[node]), default=None)
    best_rank = rank(own if best is None else heard[best])
    if best and best_rank > rank(own) and (not silent or best_rank[0] is Standing.TRUSTED):
        return Yield(best, f"{STANDING_TEXT[standing]}, and the one on {best} is surer")
    if silent:
        return Wait(f"{STANDING_TEXT[standing]}; waiting for {', '.join(silent)}")
    if standing is Standing.USELESS:
        return Wait(f"{STANDING_TEXT[standing]}, and no other in-sync copy is of use")
    return Lead(after_loss=standing is not Standing.TRUSTED)


STANDING_TEXT = {
    Standing.USELESS: "this copy is empty, incomplete or damaged",
    Standing.REBUILDABLE: "this copy has lost its metadata",
    Standing.SUSPECT: "this copy may have lost its last changes",
    Standing.TRUSTED: "this copy is whole",
}
