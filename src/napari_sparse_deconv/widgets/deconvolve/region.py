"""Which part of the image the preview and the sweep work on."""

from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Image as ImageLayer
from napari.layers import Shapes

from napari_sparse_deconv.image.image import Image, Index
from napari_sparse_deconv.live.regions import REGION_SIDES, region_around, sides_for
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.widgets.common.forms import Field, listen
from napari_sparse_deconv.widgets.common.layers import as_aid, camera_of, canvas_size, remove_layers
from napari_sparse_deconv.widgets.deconvolve.target import Target

MIDDLE, BOX = "What is in view", "A box that I drag"
_LONGEST_SIDE = 512  # pixels; a larger box is no longer quick
_SHORTEST_SIDE = 64  # pixels; a smaller view would be mostly edge
_PREVIEW_VOXELS = 2**19  # an iteration on so many takes about as long as drawing them


class RegionInput(Field):
    """What is in view, or a box on a layer of its own. `changed` tells when it moves."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self.choice = ComboBox(choices=[MIDDLE, BOX], name="region")
        tooltip = "Where to try settings. Drag the box, or its corners, on the layer Preview box."
        super().__init__("region", "Region", self.choice, tooltip)
        self._viewer = viewer
        self.box: Shapes | None = None
        self._last: dict[str, Any] = {}
        listen(camera_of(viewer).events.center, self._tell)
        listen(camera_of(viewer).events.zoom, self._tell)
        listen(viewer.dims.events.point, self._tell)
        listen(viewer.layers.events.removed, self._notice_removal)

    def regions(self, target: Target) -> list[Index]:
        """An index into the whole image for each channel that is to be restored and is in view."""
        return _by_channel(target, self.region(target.source, _in_layer(target), target.whole))

    def region(self, source: ImageLayer, whole: Image, image: Image) -> Index:
        """An index into `image`, which is `whole` (the source as an image) with any channels."""
        centre, sides = _view(self._viewer, source, whole, _PREVIEW_VOXELS)
        if self.choice.value == MIDDLE:
            self.hide_box()
        elif self.box is None:
            sides |= {axis: min(sides[axis], REGION_SIDES[axis]) for axis in "YX"}
        elif self.box.nshapes:
            point = self._viewer.dims.point
            corners = ([*point[:-2], *self.box.data_to_world(at)] for at in self.box.data[-1])
            voxels = np.array([source.world_to_data(at[-source.ndim :]) for at in corners])
            for axis, low, high in zip(whole.axes, voxels.min(0), voxels.max(0), strict=False):
                if axis in "YX":
                    centre[axis] = (low + high) / 2
                    sides[axis] = min(max(round(high - low), 8), _LONGEST_SIDE)
            sides["Z"] = sides_for(whole, sides["Y"], sides["X"], _PREVIEW_VOXELS)["Z"]
        region: dict[str, Any] = dict(
            zip(image.axes, region_around(image, centre, sides), strict=True)
        )
        # Stepping through the planes that are already restored must not start again.
        planes, new = self._last.get("Z"), region.get("Z")
        if planes and new and planes.start <= round(centre.get("Z", -1)) < planes.stop:
            fits = planes.stop <= image.volume_shape[0]
            if fits and planes.stop - planes.start == new.stop - new.start:
                region["Z"] = planes
        self._last = region
        if self.choice.value == BOX and self.box is None:
            self._add_box(source, whole, centre, region)
        return tuple(region.values())

    def raise_box(self) -> None:
        """Put the box on top and select it, so that it can be dragged."""
        if self.box is not None:
            layers = self._viewer.layers
            layers.move(layers.index(self.box), len(layers))
            layers.selection.active = self.box

    def hide_box(self) -> None:
        box, self.box = self.box, None
        remove_layers(self._viewer, [box])

    def _add_box(
        self, source: ImageLayer, whole: Image, centre: dict[str, float], region: dict[str, Any]
    ) -> None:
        ends = [(region[axis].start - 0.5, region[axis].stop - 0.5) for axis in "YX"]
        corners = []
        for y, x in ((0, 0), (0, 1), (1, 1), (1, 0)):
            voxel = centre | {"Y": ends[0][y], "X": ends[1][x]}
            corners.append(source.data_to_world([voxel[a] for a in whole.axes[: source.ndim]])[-2:])
        scale = np.abs(source.scale[-2:])
        self.box = self._viewer.add_shapes(
            [np.array(corners) / scale],
            name="Preview box",
            edge_color="yellow",
            face_color="transparent",
            **as_aid({"scale": scale, "units": source.units[-2:]}, follows=True),
        )
        self.box.mode = "select"
        self.box.selected_data = {0}
        self.box.events.data.connect(self._tell)

    def _notice_removal(self, event: Any) -> None:
        if event.value is self.box:
            self.box, self.choice.value = None, MIDDLE

    def _tell(self) -> None:
        self.changed.emit(self)


def in_view(viewer: napari.Viewer, target: Target, voxels: int) -> list[Index]:
    """As `RegionInput.regions`, for up to so many voxels of what is in view."""
    centre, sides = _view(viewer, target.source, _in_layer(target), voxels)
    return _by_channel(target, region_around(target.whole, centre, sides))


def _in_layer(target: Target) -> Image:
    return target.whole.channel(0) if len(target.layers) > 1 else target.whole


def _view(
    viewer: napari.Viewer, source: ImageLayer, whole: Image, voxels: int
) -> tuple[dict[str, float], dict[str, int]]:
    """Its centre and its sides, in voxels by axis."""
    dims, camera = viewer.dims, camera_of(viewer)
    point = np.array(dims.point, float)
    point[list(dims.displayed)] = camera.center[-len(dims.displayed) :]
    centre = dict(zip(whole.axes, source.world_to_data(point[-source.ndim :]), strict=False))
    scales = dict(zip(whole.axes, np.abs(source.scale), strict=False))
    seen = canvas_size(viewer) / camera.zoom / [scales.get(axis, 1.0) for axis in "YX"]
    height, width = seen.clip(_SHORTEST_SIDE)
    return centre, sides_for(whole, height, width, voxels)


def _by_channel(target: Target, region: Index) -> list[Index]:
    """A layer that holds all channels shows only one."""
    if len(target.layers) == 1 and channel_at(target.whole, region) in target.channels:
        return [region]
    return [target.in_channel(region, n) for n in target.channels[: len(target.layers)]]
