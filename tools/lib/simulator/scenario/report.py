"""Puts a seed's outcome into words."""

from fom.client.binding import KeepAlive
from fom.protocol.messages import Beat, Ping
from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import NEVER, Violation
from tools.lib.simulator.scenario.run import Outcome
from tools.lib.simulator.world.trace import MAX_FRAMES

IDLE_FRAMES = tuple(f": {each.__name__} " for each in (Beat, Ping, KeepAlive))


def headline(violation: Violation) -> str:
    when = "" if violation.at == NEVER else f" at {violation.at:.6f} s"
    return f"broken{when}: {violation.promise}: {violation.text}"


def explain_failure(outcome: Outcome, *, frames: bool = False) -> str:
    """The faults, the nodes' logs and the calls, in order.

    Without `frames`, a failure's explain_failure ends with it, and leaves out calls on other files.
    """
    first = outcome.violations[0] if outcome.violations and not frames else None
    rendered = outcome.trace.render(MAX_FRAMES if frames else 0, IDLE_FRAMES)
    lines: list[tuple[float, str]] = []
    for line in rendered.splitlines():
        when, _, text = line.lstrip().partition(" ")
        if when.replace(".", "").isdigit():
            lines.append((float(when), text))
        else:
            lines.append((lines[-1][0], line))
    for call in outcome.history.calls:
        files = {*ops.files_of(call.op), *(seen.file for seen in call.seen)}
        if first is None or not first.files or files.intersection(first.files):
            lines.append((call.begin, f"-> {call.question()}"))
            if call.end != NEVER:
                lines.append((call.end, f"<- call {call.number}: {call.answer()}"))
    end = NEVER if first is None else first.at
    lines.sort(key=lambda line: round(line[0], 6))
    return "\n".join(f"{when:11.6f} {text}" for when, text in lines if when <= end)
