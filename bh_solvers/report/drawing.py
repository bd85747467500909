"""What all our pictures share: the style, panels with colour bars, the scale bar, and saving.

with picture(width=12, height=8) as figure:
    axes = figure.subplots()
    show(axes, phase, "Phase", unit="rad")
    scale_bar(axes, pixel_size_m)
"""

import io
import math
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import matplotlib.ticker
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from matplotlib.rcsetup import cycler
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from bh_solvers.io.outputs.atomic import replacing
from bh_solvers.io.outputs.claims import PICTURE_DPI, SOFTWARE

INK, FAINT, UNLIT = "#22262b", "#6b7480", "#dfe8f2"
BLUE, ORANGE = "#1f6fb2", "#d9671e"

_STYLE = {
    "text.parse_math": False,  # a file name with dollar signs stays a file name
    "font.size": 9.5,
    "text.color": INK,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, "#2e8b57", "#8e5aa8", FAINT]),
    "grid.color": UNLIT,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "legend.frameon": False,
}

_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def _styled() -> Iterator[None]:
    """The style and the warning filters are the whole process's, and each block puts back what it found."""
    with _ONE_AT_A_TIME, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it, also where pyplot has not been imported."""
        with _styled(), io.BytesIO() as buffer:
            self.savefig(buffer, format="png")
            return buffer.getvalue()


@contextmanager
def picture(width: float, height: float, layout: Any = "constrained") -> Iterator[Figure]:
    """A figure of this size in inches, to draw on in the block. The user's matplotlibrc plays no part.

    Text is never read as mathematics, so a log axis needs `plain_log_axis`.
    """
    with _styled():
        yield _Picture((width, height), dpi=PICTURE_DPI, layout=layout)


def save_picture(figure: Figure, path: Path) -> None:
    with _styled(), replacing(path) as temporary:
        figure.savefig(
            temporary, format="png", metadata={"Software": SOFTWARE}, pil_kwargs={"compress_level": 3}
        )


def warning_lines(texts: Sequence[str], width: int, most: int = 6) -> list[str]:
    """Wrapped to so many characters."""
    shown = [f"Warning: {text}".encode(errors="replace").decode() for text in texts[:most]]
    shown += [f"And {len(texts) - most} more in the file's /warnings."] * (len(texts) > most)
    return [line for text in shown for line in textwrap.wrap(text, width)]


def warn_below(figure: Figure, texts: Sequence[str]) -> None:
    if texts:
        lines = warning_lines(texts, int(13.5 * figure.get_figwidth()))
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", color=ORANGE, size=9.5)


def show(
    axes: Axes,
    image: np.ndarray,
    title: str,
    *,
    unit: str = "",
    cmap: str = "gray",
    limits: tuple[float, float] | None = None,
) -> AxesImage:
    """An image with a colour bar. NaN is left blank; the default limits ignore the extreme pixels."""
    if limits is None:
        values = image[np.isfinite(image)]
        low, high = np.percentile(values, [0.3, 99.7]) if values.size else (0, 1)
        limits = float(low), float(high)
    drawn = axes.imshow(image, cmap, vmin=limits[0], vmax=limits[1], interpolation_stage="data")
    bare(axes, title)
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label=unit)
    bar.ax.spines[:].set_visible(False)
    bar.ax.ticklabel_format(useOffset=False)
    return drawn


def bare(axes: Axes, title: str) -> None:
    """No ticks and no frame, for an image."""
    axes.set(xticks=[], yticks=[], facecolor=UNLIT, title=title)
    axes.spines[:].set_visible(False)


def plain_log_axis(axes: Axes) -> None:
    """A logarithmic y axis labelled in plain numbers. Call it after plotting."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = range(1, 10) if high < 5 * low else (1, 2, 5) if high < 300 * low else (1,)
    axes.yaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=list(steps)))
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.minorticks_off()


def scale_bar(axes: Axes, pixel_size_m: float | None, binning: int = 1) -> None:
    """A bar of round length on an image whose pixels each hold `binning` pixels of this size a side."""
    left, right = axes.get_xlim()
    pixel = (pixel_size_m or 1) * binning
    length = round_below(abs(right - left) * pixel / 4)
    label = f"{length:g} px" if pixel_size_m is None else _length_label(length)
    bar = AnchoredSizeBar(
        axes.transData,
        length / pixel,
        label,
        "lower left",
        pad=0.35,
        borderpad=0.6,
        sep=3,
        size_vertical=abs(right - left) / 120,
        color=INK,
        label_top=True,
        fontproperties=FontProperties(size=9.5),
    )
    bar.patch.set(alpha=0.85, linewidth=0)
    axes.add_artist(bar)


def round_below(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is at most `value`."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max((step for step in (2, 5) if step * power <= value), default=1)


def _length_label(metres: float) -> str:
    units = ((1, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"))
    size, unit = next((pair for pair in units if metres > 0.99 * pair[0]), (1e-12, "pm"))
    return f"{metres / size:g} {unit}"
