"""Drives a running lab through the command line, as its user would."""

from fom.base.errors import UserError
from goldrush.lab import hosts
from goldrush.lab.layout import Lab

HEALTHY_WITHIN = 100
# The fields of `scrub --json` that count what it had to repair.
SCRUB_REPAIRS = ("repaired_blocks", "repaired_other", "repaired_tree", "recopied")


def goldrush(lab: Lab, *arguments: object) -> str:
    """Run a command, and give what it printed."""
    done = hosts.administer(lab, *map(str, arguments))
    if done.returncode != 0:
        said = " ".join((done.stderr or done.stdout).split())
        raise UserError(f"`goldrush {arguments[0]}` failed: {said}")
    return done.stdout


def wait_until_healthy(lab: Lab) -> None:
    goldrush(lab, "status", "--wait", HEALTHY_WITHIN)
