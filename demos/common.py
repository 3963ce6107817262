"""What the demos share: their flags, their progress lines, and saving a picture on one rank."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

MESHES = Path(__file__).resolve().parent.parent / "meshes"


class _FirstDevice(logging.Filter):
    """A demo solves many devices of a kind, and the line that gives the size is wanted once."""

    announced = False

    def filter(self, record: logging.LogRecord) -> bool:
        if record.funcName != "announce":
            return True
        first, self.announced = not self.announced, True
        return first


def arguments(description: str | None, *, progress: bool = True) -> argparse.Namespace:
    """Read --coarse and --output, and show the solver's progress if it is wanted."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--coarse", action="store_true", help="a quick, rough run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="default: output")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("fem_spin").addFilter(_FirstDevice())
    logging.getLogger("fem_spin").setLevel(logging.INFO if progress else logging.WARNING)
    return parser.parse_args()


def say(text: str) -> None:
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def save(draw: Callable[[Figure], None], path: Path, size: tuple[float, float]) -> None:
    """Let `draw` fill a figure, and write it."""
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        for axes in figure.axes:
            if not any(isinstance(each, QuadMesh) for each in axes.collections):  # a map
                axes.grid(alpha=0.3)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)
    say(f"Wrote {path}")
