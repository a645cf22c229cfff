"""What a channel's first part settled, kept so that a rerun goes on in just the same way."""

from dataclasses import astuple, dataclass

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.tiles.budget import Budget
from napari_sparse_deconv.pipeline.tiles.grid import Cut, Tiling
from napari_sparse_deconv.pipeline.tiles.parts import channel_prefix
from napari_sparse_deconv.pipeline.tiles.store import TileStore
from napari_sparse_deconv.psf.optical.model import OpticalModel

_VERSION = 2


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`settings` leave nothing to choose, and `record` is the first part's last."""

    model: ForwardModel
    budget: Budget
    settings: ChannelRecipe
    record: Record

    def save(self, store: TileStore, channel: int) -> None:
        model = self.model
        is_optical = isinstance(
            self.settings.psf, OpticalModel
        )  # a picture is large, and never fitted
        store.save(f"{channel_prefix(channel)}kernel", np.stack([model.kernel, *model.kernels]))
        note = {
            "version": _VERSION,
            "cuts": [astuple(cut) for cut in self.budget.tiling.cuts],
            "sides": model.sides,
            "planes": model.planes,
            "unit": model.unit,
            "needed": self.budget.needed,
            "settings": self.settings.model_dump(
                mode="json", exclude=set() if is_optical else {"psf"}
            ),
            "record": astuple(self.record),
        }
        store.save_note(f"{channel_prefix(channel)}settings", note)

    @classmethod
    def load(cls, store: TileStore, channel: int, asked: ChannelRecipe) -> "Checkpoint | None":
        """None if there is none that can be used."""
        note = store.note(f"{channel_prefix(channel)}settings")
        try:
            if note["version"] != _VERSION:
                return None
            kernel, *kernels = np.array(store.load(f"{channel_prefix(channel)}kernel"))
            settings = asked.replace(**note["settings"])
            model = ForwardModel(
                kernel,
                tuple(note["sides"]),
                settings.psf,
                kernels=tuple(kernels),
                planes=tuple(note["planes"]),
                unit=note.get("unit", 1.0),
            )
            tiling = Tiling(tuple(Cut(*cut) for cut in note["cuts"]))
            return cls(model, Budget(tiling, note["needed"]), settings, Record(*note["record"]))
        except (EOFError, KeyError, TypeError, ValueError):
            return None
