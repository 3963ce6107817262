"""2D and 3D fields, with pyvista, off-screen."""

import ctypes
import os
import sys
from typing import Any

import numpy as np

from fem_spin.errors import InputError
from fem_spin.files.result import Result
from fem_spin.parallel import Array

_BACKENDS = {
    "libOSMesa.so.8": "vtkOSOpenGLRenderWindow",
    "libOSMesa.so.6": "vtkOSOpenGLRenderWindow",
    "libEGL.so.1": "vtkEGLRenderWindow",
}
_ARROWS = 260
_PANEL = (1100, 400)


def _choose_backend() -> None:
    """VTK crashes the process if it finds nothing to draw with, so look first."""
    if sys.platform != "linux" or "VTK_DEFAULT_OPENGL_WINDOW" in os.environ:
        return
    for library, window in _BACKENDS.items():
        try:
            ctypes.CDLL(library)
        except OSError:
            continue
        os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = window
        return
    raise InputError("", "pictures need OSMesa or EGL. On Debian run: apt-get install libosmesa6")


class Scene:
    """Three panels: n0, φ, and the spin with arrows. A 3D device is cut open along its middle.

    The colours and the arrows have one scale for all of `frames`.
    """

    def __init__(self, result: Result, frames: list[int]) -> None:
        _choose_backend()
        self.result = result
        self._limits: dict[str, tuple[float, float]] = {}
        for frame in frames:
            self._last = frame, self._grid(frame)
            whole, electrons = self._last[1]
            for grid, name in ((electrons, "n0"), (whole, "potential"), (electrons, "spin")):
                low, high = self._limits.get(name, (np.inf, -np.inf))
                self._limits[name] = min(low, grid[name].min()), max(high, grid[name].max())
        low, high = self._limits["n0"]
        self._logarithmic = bool(high > 30 * low)
        self._limits["n0"] = max(low, 1e-8 * high), high
        # Spin at the level of rounding is shown as none.
        self._limits["spin"] = 0.0, max(self._limits["spin"][1], 1e-13 * high)

    def _grid(self, frame: int) -> tuple[Any, Any]:
        """A frame in nm, and its part that holds electrons."""
        grid = self.result.fields(frame)
        grid.points = 1e9 * grid.points
        grid["spin"] = np.linalg.norm(grid["n"], axis=1)
        conducting = np.flatnonzero(grid["semiconductor"])
        return grid, grid if len(conducting) == grid.n_cells else grid.extract_cells(conducting)

    def _view(self, grid: Any) -> tuple[int, int, int]:
        """The axes that point right, up, and at the viewer."""
        extents = np.ptp(grid.points, axis=0)
        depth = 2 - int(np.argmin(extents.round(6)[::-1])) if self.result.dimension == 2 else 2
        right, up = (axis for axis in range(3) if axis != depth)
        return right, up, depth

    def _arrows(self, grid: Any) -> Any:
        """The spin on a lattice in the middle plane."""
        import pyvista

        right, up, _ = self._view(grid)
        low, extents = grid.points.min(axis=0), np.ptp(grid.points, axis=0)
        spacing = max(np.sqrt(extents[right] * extents[up] / _ARROWS), extents.max() / 45)
        counts = [max(1, round(extents[a] / spacing)) if a in (right, up) else 1 for a in range(3)]
        lines = [low[a] + extents[a] * (np.arange(n) + 0.5) / n for a, n in enumerate(counts)]
        lattice = pyvista.PolyData(np.reshape(np.meshgrid(*lines), (3, -1)).T).sample(grid)
        top = self._limits["spin"][1]
        shown = np.flatnonzero(lattice["spin"] > 0.02 * top)
        if not len(shown):
            return None
        points = pyvista.PolyData(lattice.points[shown])
        points["direction"] = lattice["n"][shown] / lattice["spin"][shown, None]
        points["length"] = 1.6 * spacing * np.sqrt(lattice["spin"][shown] / top)
        arrow = pyvista.Arrow(
            start=(-0.5, 0, 0), tip_length=0.35, tip_radius=0.14, shaft_radius=0.05
        )
        return points.glyph(orient="direction", scale="length", geom=arrow)

    def _panel(
        self, plotter: Any, whole: Any, grid: Any, name: str, title: str, colours: str
    ) -> None:
        depth = self._view(whole)[2]
        solid, axes = self.result.dimension == 3, np.eye(3)
        shown = grid.clip(normal=axes[depth], origin=whole.center) if solid else grid
        if not shown.n_cells:
            shown = grid
        logarithmic = name == "n0" and self._logarithmic
        if logarithmic:
            shown = shown.copy()
            shown[name] = np.maximum(shown[name], self._limits[name][0])
        bar = {
            "title": f"{title}\n",
            "vertical": True,
            "position_x": 0.87,
            "position_y": 0.12,
            "height": 0.7,
            "width": 0.03,
            "fmt": "%.3g",
            "title_font_size": 17,
            "label_font_size": 15,
        }
        plotter.add_mesh(
            shown,
            scalars=name,
            cmap=colours,
            clim=self._limits[name],
            log_scale=logarithmic,
            ambient=0.55 if solid else 1.0,
            diffuse=0.5 if solid else 0.0,
            scalar_bar_args=bar,
        )
        if name == "spin" and (arrows := self._arrows(grid)) is not None:
            plotter.add_mesh(arrows, color="#1b2a6b", ambient=0.3)
        self._frame(plotter, whole, tilted=solid or name == "spin")

    def _frame(self, plotter: Any, whole: Any, *, tilted: bool) -> None:
        """Point the camera, and draw a labelled axis below the device and one beside it."""
        import pyvista

        right, up, depth = self._view(whole)
        axes, centre = np.eye(3), np.array(whole.center)
        low, extents = whole.points.min(axis=0), np.ptp(whole.points, axis=0)
        half = 0.72 * max(
            extents[up] + 0.3 * extents[depth], extents[right] * _PANEL[1] / _PANEL[0] * 1.05
        )
        yaw, half = (0.4, 1.1 * half) if self.result.dimension == 3 else (0.1, half)
        toward = np.cross(axes[right], axes[up]) + tilted * (0.45 * axes[up] - yaw * axes[right])
        focus = centre + 0.12 * half * (axes[right] - axes[up])
        plotter.camera_position = [focus + 4 * whole.length * toward, focus, axes[up]]
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = half
        corner = np.where(np.arange(3) == depth, centre, low)
        for along, aside, reach in ((right, up, 0.16), (up, right, 0.22)):
            start = (
                corner
                - 0.06 * half * axes[aside]
                - 0.25 * extents[depth] * axes[aside] * (along == right)
            )
            count = 5 if extents[along] > 1.5 * half else 2
            ticks = start + np.outer(np.linspace(0, extents[along], count), axes[along])
            plotter.add_mesh(pyvista.lines_from_points(ticks), color="black")
            plotter.add_points(ticks, color="black", point_size=5)
            places = (
                np.vstack([ticks, ticks.mean(axis=0) - 0.12 * half * axes[aside]])
                - (reach - 0.06) * half * axes[aside]
            )
            labels = [f"{round(value, 6) + 0.0:.4g}" for value in ticks[:, along]] + [
                f"{'xyz'[along]} (nm)"
            ]
            plotter.add_point_labels(
                places,
                labels,
                font_size=15,
                bold=False,
                shape=None,
                show_points=False,
                always_visible=True,
                justification_horizontal="center",
                justification_vertical="center",
            )

    def picture(self, frame: int) -> Array:
        """One frame, as an RGB image."""
        import pyvista

        whole, electrons = self._last[1] if frame == self._last[0] else self._grid(frame)
        size = [_PANEL[0], 3 * _PANEL[1]]
        plotter = pyvista.Plotter(off_screen=True, shape=(3, 1), window_size=size, border=False)
        panels = [
            (electrons, "n0", "n0 (1/m^3)", "viridis"),
            (whole, "potential", "potential (V)", "cividis"),
            (electrons, "spin", "spin n (1/m^3)", "OrRd"),
        ]
        for row, panel in enumerate(panels):
            plotter.subplot(row, 0)
            self._panel(plotter, whole, *panel)
        if len(self.result.times) > 1:
            plotter.subplot(0, 0)
            plotter.add_text(f"t = {1e12 * self.result.times[frame]:.4g} ps", font_size=11)
        image = np.array(plotter.screenshot(return_img=True))
        plotter.close()
        return image
