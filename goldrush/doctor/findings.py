"""What a check reports."""

import enum

import msgspec

from fom.base.errors import UserError


class Level(enum.Enum):
    OK = "ok"
    WARNING = "warning"  # it works for now, or only in part
    PROBLEM = "problem"


class Diagnosis(msgspec.Struct, frozen=True):
    check: str
    level: Level
    text: str
    fix: str = ""


def ok(check: str, text: str) -> Diagnosis:
    return Diagnosis(check, Level.OK, text)


def warning(check: str, text: str, fix: str) -> Diagnosis:
    return Diagnosis(check, Level.WARNING, text, fix)


def problem(check: str, text: str, fix: str) -> Diagnosis:
    return Diagnosis(check, Level.PROBLEM, text, fix)


def refusal(check: str, error: UserError, level: Level = Level.PROBLEM) -> Diagnosis:
    """Report an error with which a node or a mount would refuse to start."""
    text, _, fix = str(error).partition("; ")
    return Diagnosis(check, level, text, fix or "correct that, and run this again")
