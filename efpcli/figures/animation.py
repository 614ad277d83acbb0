"""A GIF of the particles, beside the fit or else the loss."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from efpcli.figures import style
from efpcli.figures.fit import PAINTERS, Predictions
from efpcli.figures.particles import MeasurePainter
from efpcli.figures.run import paint_loss
from efpcli.store import directory as names
from efpcli.store.files import read_columns
from efpcli.store.fit_data import FitData
from efpcli.store.inputs import saved_spec
from efpcli.store.snapshots import read_frames

_MOST_FRAMES, _SECONDS = 60, 5.0


def write_animation(directory: Path, file: BinaryIO) -> None:
    view = FitData.load(directory)
    frames = read_frames(directory, _MOST_FRAMES)
    metrics = read_columns(directory / names.METRICS)
    painter = MeasurePainter(view, saved_spec(directory).problem.domain, frames)
    figure = style.blank(2)
    figure.set_dpi(80)
    canvas = FigureCanvasAgg(figure)
    images = list[Image.Image]()
    # The last frame is laid out first, and gives the others its places and limits.
    fixed: list[Any] = []
    for frame in frames[::-1]:
        figure.clear()
        left = painter.add_axes(figure, (1, 2, 1))
        right = figure.add_subplot(1, 2, 2)
        painter.paint(left, frame, colour_bar=False)
        if view.kind == "cloud":
            paint_loss(right, metrics)
            right.axvline(float(frame["epoch"]), color=style.GREY)
        else:
            PAINTERS[view.kind](
                right, view, Predictions({f"epoch {frame['epoch']}": frame["prediction"]})
            )
        for axes, (place, limits) in zip((left, right), fixed, strict=False):
            axes.set_position(place)
            if axes is right or painter.dimension == 1:
                axes.set(xlim=limits[0], ylim=limits[1])
        canvas.draw()  # type: ignore[no-untyped-call]
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))  # type: ignore[no-untyped-call]
        fixed = fixed or [
            (axes.get_position(original=True), (axes.get_xlim(), axes.get_ylim()))
            for axes in (left, right)
        ]
        figure.set_layout_engine("none")
    each = min(500, round(1000 * _SECONDS / len(images)))
    first, *rest = images[::-1]
    first.save(
        file, "GIF", save_all=True, append_images=rest, duration=[*[each] * len(rest), 1500], loop=0
    )
