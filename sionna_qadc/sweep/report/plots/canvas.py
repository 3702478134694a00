"""What all plots share: size, colours, a legend beside the data, and saving."""

import io
import itertools
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.files import write_atomically

FORMATS = ("png", "pdf", "svg")
# Okabe and Ito's colours for colour-blind readers, without the yellow, and four more.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000", "#56b4e9"),
    *("#7b3294", "#8c510a", "#808080", "#9bb300"),
)
_MARKERS = "osD^PX*hp<>8"  # not "v", which is for bounds
# Neighbours in an experiment often have the same error rate; the first must show from behind.
_SIZES = (7.5, 3.5, 5.5, 5, 6, 5.5, 7, 5.5, 5.5, 5, 5, 5)
_LEGEND_ROWS = 24


def new_axes(title: str, xlabel: str, ylabel: str) -> Axes:
    axes = Figure(figsize=(6.4, 5.2)).add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(textwrap.fill(title, 64), fontsize=11, parse_math=False)
    axes.grid(which="major", color="0.85")
    axes.grid(which="minor", color="0.94")
    axes.set_axisbelow(True)
    return axes


def looks(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour and a marker for each label, so that a print in grey can be read too."""
    cycles = zip(*map(itertools.cycle, (_COLOURS, _MARKERS, _SIZES)), strict=False)
    return {
        label: {"color": colour, "marker": marker, "markersize": size}
        for label, (colour, marker, size) in zip(dict.fromkeys(labels), cycles, strict=False)
    }


def add_legend(axes: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    legend = axes.legend(
        [handle for handle, _ in entries],
        [""] * len(entries),
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        borderaxespad=0,
        frameon=False,
        fontsize=9,
        handlelength=3.6,
        ncols=max(1, -(-len(entries) // _LEGEND_ROWS)),
    )
    # Set afterwards, since Matplotlib reads a meaning into "$" and a leading "_".
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=textwrap.fill(label, 56), parse_math=False)


def check_format(path: Path) -> str:
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise SweepError(f"The name of a plot must end in .png, .pdf or .svg; got {path}.")
    return suffix


def save(axes: Axes, path: Path) -> None:
    data, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(data, format=check_format(path), dpi=130, bbox_inches="tight")
    write_atomically(path, data.getvalue())
