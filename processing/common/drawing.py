"""Small figures as PNG, without pyplot and its global state."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from processing.common.inputs import Array

_LOCK = threading.Lock()  # Matplotlib shares its fonts between figures.
_DPI = 96
_MAX_POINTS = 2000


@dataclass
class Drawing:
    """`png` is there once the drawing is closed."""

    figure: Any
    png: bytes = b""

    def panel(self, place: int = 0, of: int = 1, **settings: Any) -> Any:
        """One of several panels above each other, with margins in pixels so that no layout need be solved."""
        width, height = self.figure.get_size_inches() * _DPI
        each = height / of
        box = 78 / width, ((of - 1 - place) * each + 44) / height, 1 - 98 / width, (each - 70) / height
        axes = self.figure.add_axes(box, **settings)
        axes.tick_params(labelsize=8)
        return axes


@contextmanager
def drawing(width: int, height: int, scale: float = 1.0) -> Iterator[Drawing]:
    """Text is drawn as it is: a dollar sign starts no formula."""
    import matplotlib
    from matplotlib.figure import Figure

    style: Any = {"text.parse_math": False, "font.size": 9, "axes.titlesize": 9, "axes.formatter.useoffset": False}
    style["axes.titley"] = 1.0  # Else all the ticks are laid out once more, to find a place for the title.
    with _LOCK, matplotlib.rc_context(style):
        yield (made := Drawing(Figure((width / _DPI, height / _DPI), _DPI)))
        made.figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI * scale, pil_kwargs={"compress_level": 3})
        made.png = buffer.getvalue()


def plot_envelope(axes: Any, x: Array, y: Array, **style: Any) -> None:
    """A line. Of many points only each stretch's lowest and highest are drawn, which loses no peak."""
    if (size := len(x) // _MAX_POINTS) > 2:
        starts = np.arange(0, len(x), size)
        x, y = (
            np.repeat(x[starts], 2),
            np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]).ravel(),
        )
    axes.plot(x, y, **{"linewidth": 0.8, **style})


def show_image(axes: Any, values: Array, label: str, **settings: Any) -> None:
    """With a stretch that shows faint emission beside bright sources."""
    from matplotlib.colors import PowerNorm

    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [2, 99.9]) if len(finite) else (0, 1)
    image = axes.imshow(
        values, origin="lower", cmap="inferno", norm=PowerNorm(0.6, low, max(high, low + 1e-30)), **settings
    )
    left, bottom, width, height = axes.get_position(original=True).bounds
    axes.set_position((left - 0.06 * width, bottom, 0.9 * width, height))
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.05, 1)), label=label).ax.tick_params(labelsize=8)
