"""The one description of a run. Each file holds one group of its keys."""

from sae_dist.job.job import METHODS as METHODS
from sae_dist.job.job import NATIONAL as NATIONAL
from sae_dist.job.job import Job as Job
from sae_dist.job.job import census_area_columns as census_area_columns
from sae_dist.job.job import check_runnable as check_runnable
from sae_dist.job.job import columns_of as columns_of
from sae_dist.job.job import describe as describe
from sae_dist.job.job import indicators_of as indicators_of
from sae_dist.job.job import levels_of as levels_of
from sae_dist.job.job import method_of as method_of
from sae_dist.job.job import regional_lines as regional_lines
from sae_dist.job.job import require as require
from sae_dist.job.job import runs_of as runs_of
from sae_dist.job.job import with_keys as with_keys
from sae_dist.job.keys import as_list as as_list
