"""Images into files: one as PNG, several as an animated GIF."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from fem_spin.files.atomic import replacing
from fem_spin.files.result import Result
from fem_spin.parallel import Array
from fem_spin.plots import curves

_MOST_FRAMES = 60


def frames(result: Result) -> list[Array]:
    """The images of a time series, thinned evenly if it is long."""
    count = len(result.times)
    chosen = np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int).tolist()
    if result.dimension > 1:
        from fem_spin.plots.fields import Scene

        scene = Scene(result, chosen)
        return [scene.picture(frame) for frame in chosen]
    images = []
    for figure in curves.line_frames(result, chosen):
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        images.append(np.array(canvas.buffer_rgba())[..., :3])
    return images


def save(images: list[Array], path: Path) -> Path:
    """Atomically, in the format of the path's suffix."""
    pictures = [Image.fromarray(image) for image in images]
    if len(pictures) > 1:
        # The default palette favours common colours, which falsifies the ends of a colour bar.
        pictures = [each.quantize(method=Image.Quantize.MAXCOVERAGE) for each in pictures]
    first, *rest = pictures
    with replacing(path) as file:
        if rest:
            first.save(file, format="gif", save_all=True, append_images=rest, duration=200, loop=0)
        else:
            first.save(file, format=path.suffix[1:])
    return path
