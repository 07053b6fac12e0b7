"""The browse image of an observation, drawn from its final products."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from processing.common.drawing import drawing, plot_envelope, show_image
from processing.common.opened import OpenedProduct

KINDS = ("image", "cube", "spectrum")
_MAX_PANELS = 4


def postcard(title: str, products: Sequence[OpenedProduct]) -> bytes:
    """A panel for each map, and for the spectra of each sideband, with their chains laid over each other."""
    panels: dict[tuple[str, object], list[OpenedProduct]] = {}
    for product in products:
        shared = product.kind == "spectrum" and product.meta.get("SIDEBAND")
        panels.setdefault((product.kind, shared or product.name), []).append(product)
    shown = sorted(panels.values(), key=lambda panel: KINDS.index(panel[0].kind))[:_MAX_PANELS]
    with drawing(760, 330 * max(len(shown), 1)) as card:
        if not shown:
            card.figure.text(0.5, 0.5, f"{title}\nNo product could be made: see the quality report.", ha="center")
        for place, panel in enumerate(shown):
            axes, meta = card.panel(place, len(shown)), panel[0].meta
            (_spectra if panel[0].kind == "spectrum" else _map)(axes, panel)
            axes.set_title(f"{title}: {meta.get('SIDEBAND') or meta.get('CHAIN')}", loc="left")
    return card.png


def _spectra(axes: Any, products: Sequence[OpenedProduct]) -> None:
    for product in products:
        table = product["spectrum"]
        flux = np.where(np.asarray(table["flag"]) == 0, np.asarray(table["flux"]), np.nan)
        plot_envelope(axes, np.asarray(table["frequency"]), flux, label=product.meta.get("CHAIN"), alpha=0.8)
    axes.set(xlabel="Frequency (GHz)", ylabel=str(table["flux"].unit))
    axes.legend(fontsize=8, loc="upper right")


def _map(axes: Any, products: Sequence[OpenedProduct]) -> None:
    image, wcs = products[0]["image"], products[0].wcs.celestial
    values = np.fmax.reduce(np.asarray(image), axis=0) if image.ndim == 3 else np.asarray(image)
    step, (rows, columns) = np.hypot(*wcs.pixel_scale_matrix) * 1800, values.shape
    centre = wcs.pixel_to_world_values((columns - 1) / 2, (rows - 1) / 2)
    extent = -columns * step[0], columns * step[0], -rows * step[1], rows * step[1]
    show_image(axes, values, f"{'peak, ' * (image.ndim == 3)}{getattr(image, 'unit', '')}", extent=extent)
    axes.set(xlabel=f"Arcseconds from RA {centre[0]:.4f}°, Dec {centre[1]:+.4f}°", ylabel="Arcseconds")
