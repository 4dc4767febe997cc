"""Read the files of Stata, SPSS, SAS and R. Their own missing values become nulls."""

from sae_dist.inputs.formats.statistical.r import read_r
from sae_dist.inputs.formats.statistical.sas import read_sas
from sae_dist.inputs.formats.statistical.spss import read_spss
from sae_dist.inputs.formats.statistical.stata import read_stata

__all__ = ["read_r", "read_sas", "read_spss", "read_stata"]
