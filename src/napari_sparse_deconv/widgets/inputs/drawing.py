"""From the lines and regions drawn in the viewer to the voxels of an image."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import napari
import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer, Shapes

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.posterior.regions import ellipse_in, polygon_mask, resampled_labels
from napari_sparse_deconv.widgets.common.channels import note_source, source_of
from napari_sparse_deconv.widgets.common.overlay import Overlay, placement

INK = "deepskyblue"  # in none of the maps
_LINES = ("line", "path")
_LINE_WIDTH = 1 / 300  # of the image


def start_drawing(viewer: napari.Viewer, under: ImageLayer, name: str, mode: str) -> Shapes:
    """A new layer over `under`, with its tool in hand. It is hidden when another file is opened."""
    settings = placement(under) | {"opacity": 1, "blending": "translucent_no_depth"}
    shapes = viewer.add_shapes(name=name, ndim=under.ndim, **settings)
    note_source(shapes, source_of(under) or under)
    shapes.current_edge_color, shapes.current_face_color = INK, "transparent"
    shapes.current_edge_width = max(0.3, _LINE_WIDTH * under.data.shape[-1])
    viewer.dims.ndisplay, shapes.mode = 2, mode
    return shapes


@dataclass(frozen=True)
class Drawing:
    """Reads other layers as they lie over `layer`, which was placed by `overlay`."""

    viewer: napari.Viewer
    layer: ImageLayer
    overlay: Overlay

    def line(self, shapes: Shapes) -> Array | None:
        """The selected line, or else the last, in the image's indices."""
        lines = [at for at, kind in enumerate(shapes.shape_type) if kind in _LINES]
        if chosen := [at for at in lines if at in shapes.selected_data] or lines:
            return self._vertices(shapes, chosen[-1])
        return None

    def regions(self, drawn: Labels | Shapes) -> list[Callable[[], Array]]:
        """Each makes labels of the image's shape, which is slow for a large image.

        Shapes may overlap, so each has labels of its own, numbered from 1.
        """
        if isinstance(drawn, Labels):
            return [partial(self._resampled, drawn)]
        outlines = {
            at + 1: ellipse_in(self._vertices(drawn, at))
            if kind == "ellipse"
            else self._vertices(drawn, at)
            for at, kind in enumerate(drawn.shape_type)
            if kind not in _LINES
        }
        if not outlines:
            raise InputError("Draw a rectangle, an ellipse or a polygon first.", "regions")
        return [partial(self._filled, name, edge) for name, edge in outlines.items()]

    def in_world(self, indices: Array) -> Array:
        """Where a point of the image lies in the viewer."""
        point = np.zeros(self.layer.ndim)
        point[self._axes()] = indices
        return np.array(self.layer.data_to_world(point))

    def _resampled(self, drawn: Labels) -> Array:
        data = np.asarray(drawn.data[0] if drawn.multiscale else drawn.data)
        labels = resampled_labels(
            data, lambda points: self._moved(points, self.layer, drawn), self.layer.data.shape
        )
        in_image_order = np.moveaxis(labels, self._axes(), range(len(self._axes())))
        return in_image_order.reshape(self.overlay.image.shape)

    def _filled(self, name: int, edge: Array) -> Array:
        return np.min_scalar_type(name).type(name) * polygon_mask(edge, self.overlay.image.shape)

    def _axes(self) -> list[int]:
        return [self.overlay.axes.index(axis) for axis in self.overlay.image.axes]

    def _vertices(self, shapes: Shapes, number: int) -> Array:
        return self._moved(shapes.data[number], shapes, self.layer)[:, self._axes()]

    def _moved(self, points: Array, source: Layer, target: Layer) -> Array:
        """Along axes that `source` lacks, the points are taken to lie on the slice in view."""
        in_view = tuple(self.viewer.dims.point)[: -source.ndim]
        world = ((*in_view, *source.data_to_world(point)) for point in points)
        return np.array([target.world_to_data(point) for point in world], np.float64)
