"""What the tools' command lines share."""

import math
import signal
import sys
from typing import Any

import click

from fom.base.errors import UserError


class Between(click.FloatRange):
    """Unlike its parent, it refuses `nan`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


def launch(command: click.Command, name: str) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its labs are taken down
    try:
        command(prog_name=name)
    except UserError as error:
        sys.exit(f"{name}: {error}")
