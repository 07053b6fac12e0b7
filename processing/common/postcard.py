"""The browse image of an observation, drawn from its final products."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from processing.common.drawing import drawing, plot_envelope, show_image
from processing.common.inputs import Array
from processing.common.opened import OpenedProduct


@dataclass
class Panel:
    """A map, or spectra by chain. It holds only what is drawn, so that a large cube need not be kept."""

    name: str
    label: str = ""
    axis_label: str = "Frequency (GHz)"
    spectra: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    image: Array | None = None
    extent: tuple[float, ...] = ()

    def add(self, product: OpenedProduct) -> None:
        """Masked channels are left out. A cube is shown by its peak."""
        if product.kind == "spectrum":
            table = product["spectrum"]
            flux = np.where(np.asarray(table["flag"]) == 0, np.asarray(table["flux"]), np.nan)
            self.spectra[product.meta["CHAIN"]], self.label = (
                (np.asarray(table["frequency"]), flux),
                str(table["flux"].unit),
            )
            return
        image, wcs = product["image"], product.wcs.celestial
        self.image = np.fmax.reduce(np.asarray(image), axis=0) if image.ndim == 3 else np.asarray(image)
        self.label = f"{'peak, ' * (image.ndim == 3)}{getattr(image, 'unit', '')}"
        step, (rows, columns) = np.hypot(*wcs.pixel_scale_matrix) * 1800, self.image.shape
        centre = wcs.pixel_to_world_values((columns - 1) / 2, (rows - 1) / 2)
        self.extent = -columns * step[0], columns * step[0], -rows * step[1], rows * step[1]
        self.axis_label = f"Arcseconds from RA {centre[0]:.4f}°, Dec {centre[1]:+.4f}°"


def postcard(title: str, panels: Sequence[Panel]) -> bytes:
    with drawing(760, 330 * max(len(panels), 1)) as card:
        if not panels:
            card.figure.text(0.5, 0.5, f"{title}\nNo product could be made: see the quality report.", ha="center")
        for place, panel in enumerate(panels):
            axes = card.panel(place, len(panels), title=f"{title}: {panel.name}", xlabel=panel.axis_label)
            if panel.image is not None:
                show_image(axes, panel.image, panel.label, extent=panel.extent)
                continue
            for chain, (frequency, flux) in panel.spectra.items():
                plot_envelope(axes, frequency, flux, label=chain, alpha=0.8)
            axes.set_ylabel(panel.label)
            axes.legend(fontsize=8, loc="upper right")
    return card.png
