"""`goldrush doctor`: check this machine, and say how to fix what is wrong."""

import sys
from pathlib import Path

import click

from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, printable

COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}


@click.command()
@config_option
@json_option
def doctor(config_path: Path | None, as_json: bool) -> None:
    """Check this machine, and say how to fix what is wrong.

    It checks the config, FUSE and the certificates, and the way to each node and its clock. On a
    node it also checks the disk, the ports and etcd. It changes nothing, and exits with 1 if it
    finds a problem; warnings do not count.

    \b
    Examples:
      goldrush doctor
      goldrush doctor --config goldrush-cluster/admin --json
    """
    from goldrush.doctor.examine import examine
    from goldrush.doctor.findings import Level

    findings = []
    for finding in examine(config_path):
        findings.append(finding)
        if not as_json:  # Print each at once, so that the user sees which check hangs.
            level = click.style(f"{finding.level.value:8}", fg=COLOURS[finding.level.value])
            click.echo(f"{level} {finding.check:12} {printable(finding.text)}")
            if finding.fix:
                click.echo(f"{'':21} Fix: {printable(finding.fix)}")
    problems = sum(finding.level is Level.PROBLEM for finding in findings)
    if as_json:
        print_json({"problems": problems, "findings": findings})
    sys.exit(1 if problems else 0)
