"""The keys that give the areas' boundaries."""

from typing import Annotated, Any

from sae_dist.job.keys import PATH, SHARED, Keys


class MapKeys(Keys):
    shapes: Annotated[Any, PATH, SHARED] = None
    shapes_key: Annotated[str | list[str] | None, SHARED] = None
