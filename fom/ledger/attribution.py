"""Puts an outage down to a cause, from the evidence."""

from collections.abc import Mapping

from fom.ledger.records import Absence, Blame
from fom.model.events import Cause

# Machines that lose power within this many seconds of each other have lost the same power.
SAME_POWER_CUT_SECONDS = 60.0

INITIAL_BLAME = {
    None: Blame.NETWORK,
    Cause.SILENCE: Blame.NETWORK,
    Cause.RESET: Blame.SOFTWARE,
    Cause.DISK: Blame.DISK,
    Cause.PROGRAM: Blame.SOFTWARE,
    Cause.LOST_DATA: Blame.DISK,
    Cause.RESTART: Blame.SOFTWARE,
    Cause.REBOOT: Blame.LIKELY_POWER,
    Cause.PLANNED: Blame.PLANNED,
    Cause.OPERATOR: Blame.OPERATOR,
}


def explain(node: str, absences: Mapping[str, Absence]) -> tuple[Blame, str]:
    """The blame for a node's latest absence, and what is known beyond how it began."""
    absence = absences[node]
    if absence.lost is Cause.PLANNED or (absence.clean and absence.lost is not Cause.SILENCE):
        return Blame.PLANNED, f"{node} was stopped on request"
    if absence.lost is Cause.RESET:
        return Blame.SOFTWARE, f"the process on {node} ended while its machine ran on"
    if absence.removed:
        return Blame.HARDWARE, f"{node} never came back, and was removed"
    if _crashed(absence):
        others = [
            name
            for name, other in absences.items()
            if name != node
            and _crashed(other)
            and abs(other.since - absence.since) <= SAME_POWER_CUT_SECONDS
        ]
        if others:
            return Blame.POWER, f"{node} rebooted uncleanly, as did {', '.join(others[:5])}"
        return Blame.LIKELY_POWER, f"{node} rebooted uncleanly, and no other machine did"
    if absence.back is Cause.RESTART and not absence.clean:
        return Blame.SOFTWARE, f"the process on {node} started again, with no reboot"
    if absence.back is None:
        return Blame.NETWORK, f"{node} has not come back yet"
    return Blame.NETWORK, f"{node} had been running all along"


def _crashed(absence: Absence) -> bool:
    unannounced = absence.lost in (None, Cause.SILENCE) and not absence.clean
    return unannounced and absence.back is Cause.REBOOT
