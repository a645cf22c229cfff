"""The methods, by the name that Python, recipes and the command line use."""

from typing import Annotated, Any

from pydantic import BeforeValidator, SerializeAsAny

from napari_sparse_deconv.estimators.classical.admm import Admm
from napari_sparse_deconv.estimators.classical.richardson_lucy import RichardsonLucy
from napari_sparse_deconv.estimators.classical.sgp import Sgp
from napari_sparse_deconv.estimators.classical.spectral import TikhonovFilter, Tsvd
from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.root.adaptive import Adaptive
from napari_sparse_deconv.estimators.root.auto import Auto
from napari_sparse_deconv.estimators.root.lbfgs import Lbfgs
from napari_sparse_deconv.estimators.sparse.hybrid import HSure, Hybrid
from napari_sparse_deconv.estimators.sparse.landweber import Landweber
from napari_sparse_deconv.estimators.sparse.lasso_sure import LassoSure
from napari_sparse_deconv.estimators.sparse.laze import Map1, Map2
from napari_sparse_deconv.estimators.sparse.sbl import Sbl
from napari_sparse_deconv.estimators.sparse.stomp import Stomp
from napari_sparse_deconv.estimators.sparse.subset import Subset
from napari_sparse_deconv.image.settings import build_named

METHODS: dict[str, type[Method]] = {
    method.model_fields["name"].default: method
    for method in (
        Auto,
        Adaptive,
        Lbfgs,
        Sgp,
        Admm,
        RichardsonLucy,
        TikhonovFilter,
        Tsvd,
        Subset,
        LassoSure,
        HSure,
        Map2,
        Map1,
        Hybrid,
        Landweber,
        Sbl,
        Stomp,
    )
}


def as_method(values: Any) -> Method:
    """A method from itself, its name, or its entry in a recipe."""
    return values if isinstance(values, Method) else build_named(METHODS, "name", values, "method")


AnyMethod = Annotated[SerializeAsAny[Method], BeforeValidator(as_method)]
