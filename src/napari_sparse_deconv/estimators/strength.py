"""The setting that weighs a prior against the data."""

from typing import Annotated

from pydantic import Field

Strength = Annotated[
    float | None,
    Field(
        gt=0,
        le=1e6,
        title="Strength",
        description="Weight of the prior, with no unit: higher is smoother. "
        "Left out, it is chosen from the data.",
    ),
]
