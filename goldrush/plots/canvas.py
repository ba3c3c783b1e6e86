"""One look for every figure, and saving it to the file that the user named."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fom.base.errors import UserError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "svg", "pdf")
# These colours can be told apart with any kind of colour vision.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#777777")
_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 9,
}


@contextmanager
def panels(path: Path, title: str, rows: int, columns: int) -> Iterator[list["Axes"]]:
    """Give the panels to draw in, then write the file."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise UserError(f"cannot tell the format of {path}; end its name in .png, .svg or .pdf")
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise UserError("--plot needs matplotlib; run `pip install matplotlib`") from None
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(5.6 * columns, 3.8 * rows + 0.4), layout="constrained")
        figure.suptitle(plain(title), fontweight="bold")
        yield list(figure.subplots(rows, columns, squeeze=False).flat)
        figure.savefig(image, format=kind, dpi=110)
    try:
        path.write_bytes(image.getvalue())
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}; check the path") from None


def plain(text: str) -> str:
    """Keep a user's text from being typeset as mathematics."""
    return "".join(char for char in text[:120] if char.isprintable()).replace("$", r"\$")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]
