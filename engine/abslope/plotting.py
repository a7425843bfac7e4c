"""All figures use matplotlib through this module, with one style and no global state.

Import `Axes` and `Figure` from here. Draw and render inside one `with figure(...)` block, since the
style is read when labels and ticks are made.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any, Literal
from warnings import catch_warnings, filterwarnings

# With no writable home matplotlib caches in a temporary folder, which is right, and warns of it at length.
logging.getLogger("matplotlib").setLevel(logging.ERROR)

import matplotlib.style  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

__all__ = ["COLOURS", "GREY", "INK", "Axes", "Figure", "figure", "render"]

INK = "#22303c"
GREY = "#7b8794"
# After Okabe and Ito's palette, which stays distinct with colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b5b95", "#8c6d31")

_STYLE: dict[str, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "font.size": 9,
    "grid.color": "#e6e9ec",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 3.5,
    "svg.fonttype": "none",  # text stays text: searchable, and drawn with the reader's fonts
    "svg.hashsalt": "abslope",  # the same figure gives the same bytes
    "text.color": INK,
    "text.parse_math": False,  # a column named "$a$" is not a formula
    "xtick.color": INK,
    "ytick.color": INK,
}


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    """An empty figure, sized in inches, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]):
        yield Figure(figsize=(width, height), layout="constrained")


def render(drawing: Figure, form: Literal["png", "svg"] = "png", dpi: int = 110) -> bytes:
    stream = BytesIO()
    metadata = {"Software": None} if form == "png" else dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with catch_warnings():
        filterwarnings("ignore", "Glyph .* missing from")
        drawing.savefig(stream, format=form, dpi=dpi, metadata=metadata)
    return stream.getvalue()
