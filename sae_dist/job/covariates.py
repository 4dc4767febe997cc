"""The keys that derive columns from the files: welfare, and covariates of whole areas."""

from typing import Annotated, Any, Literal, Self

from pydantic import field_validator, model_validator

from sae_dist.errors import InputError
from sae_dist.job.keys import PATH, SHARED, Keys

# What each further adult, and each child, adds to the 1 of a household's first member.
OECD_SCALES = {"modified-oecd": (0.5, 0.3), "old-oecd": (0.7, 0.5)}


class CovariateKeys(Keys):
    census_means: Annotated[dict[str, list[str]] | None, SHARED] = None
    area_data: Annotated[Any, PATH, SHARED] = None
    area_data_key: Annotated[str | list[str] | None, SHARED] = None
    equivalence_scale: Annotated[
        Literal["none", "per-capita", "square-root", "modified-oecd", "old-oecd"], SHARED
    ] = "none"
    household_children: Annotated[str | None, SHARED] = None

    @field_validator("census_means", mode="before")
    @classmethod
    def _check_means(cls, value: Any) -> Any:
        if value is None:
            return None
        if not (isinstance(value, dict) and value and all(value) and all(value.values())):
            raise ValueError('it lists columns under their grouping, as in {district = ["age"]}')
        return {by: [names] if isinstance(names, str) else names for by, names in value.items()}

    @model_validator(mode="after")
    def _check_derived_columns(self) -> Self:
        self._refuse_empty("area_data", "area_data_key")
        if self.area_data_key and self.area_data is None:
            raise InputError("`area_data_key` joins `area_data`, which the job does not give.")
        name = self.equivalence_scale
        if name != "none" and not getattr(self, "household_size", None):
            raise InputError(f"The {name!r} scale needs `household_size`, the column of members.")
        if name in OECD_SCALES and not self.household_children:
            raise InputError(
                f"The {name!r} scale needs `household_children`, the survey's column that counts "
                "members under 14."
            )
        if name not in OECD_SCALES and self.household_children:
            raise InputError(
                "`household_children` serves only the 'modified-oecd' and 'old-oecd' values of "
                "`equivalence_scale`. Choose one, or remove the key."
            )
        return self
