"""What a drill counts, and how counts add up."""

import enum

import msgspec

MAX_FINDINGS = 20


class Harm(enum.Enum):
    ERROR = "error"
    LOST = "lost"
    DOUBLED = "doubled"


class HarmTally(msgspec.Struct):
    """The counts are exact. Only the first few findings are spelled out."""

    calls: int = 0
    errors: int = 0
    lost: int = 0
    doubled: int = 0
    longest_call: float = 0.0
    longest_call_name: str = ""
    findings: list[str] = []

    def note(self, harm: Harm, finding: str, count: int = 1) -> None:
        match harm:
            case Harm.ERROR:
                self.errors += count
            case Harm.LOST:
                self.lost += count
            case Harm.DOUBLED:
                self.doubled += count
        if len(self.findings) < MAX_FINDINGS:
            self.findings.append(f"{harm.value}: {finding}")

    def time(self, name: str, seconds: float) -> None:
        if seconds > self.longest_call:
            self.longest_call, self.longest_call_name = seconds, name

    def add(self, other: "HarmTally") -> None:
        self.calls += other.calls
        self.errors += other.errors
        self.lost += other.lost
        self.doubled += other.doubled
        self.time(other.longest_call_name, other.longest_call)
        self.findings = (self.findings + other.findings)[:MAX_FINDINGS]

    @property
    def harm(self) -> int:
        return self.errors + self.lost + self.doubled
