"""The posterior models, by name."""

from typing import Any, TypeAlias

from napari_sparse_deconv.image.settings import build_named
from napari_sparse_deconv.posterior.auto import AutoPosterior
from napari_sparse_deconv.posterior.gmrf import Gmrf

AnyModel: TypeAlias = AutoPosterior | Gmrf
MODELS: dict[str, type[AnyModel]] = {"auto": AutoPosterior, "gmrf": Gmrf}


def as_model(values: Any) -> AnyModel:
    """A model from itself or its name."""
    return values if isinstance(values, AnyModel) else build_named(MODELS, "name", values, "model")
