"""Settings that are typed with one value for each channel."""

import re
from collections.abc import Mapping, Sequence

from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.typed import parse_value


def parse_values(text: str, name: str, label: str) -> list[float | None]:
    """From "0/0.5", "0; 0,5" or "100, 120". A blank, as in "/0.5", leaves that channel as it is."""
    parts = re.split(r"[/;]|,\s", text)
    parts = text.split(",") if len(parts) == 1 and text.count(",") > 1 else parts
    return [parse_value(part, name, label) if part.strip() else None for part in parts]


def with_channel_values(recipe: Recipe, values: Mapping[str, Sequence[float | None]]) -> Recipe:
    """`values` are by the name of a channel's setting or its method's: one for all, or for each."""
    counts = {len(each) for each in (recipe.channels, *values.values())}
    if len(counts - {1}) > 1:
        listed = " and ".join(map(str, sorted(counts - {1})))
        raise InputError(
            f"The settings are for {listed} channels. Give one value for all, or one for each.",
            next(iter(values)),
        )

    def entry(channel: int) -> ChannelRecipe:
        found = recipe.for_channel(channel, max(counts))
        for name, each in values.items():
            if (value := each[channel % len(each)]) is not None:
                is_own = name in ChannelRecipe.model_fields
                change = (
                    {name: value} if is_own else {"method": found.method.replace(**{name: value})}
                )
                found = found.replace(**change)
        return found

    return recipe.replace(channels=tuple(map(entry, range(max(counts)))))
