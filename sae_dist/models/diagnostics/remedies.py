"""What to do about a model that does not fit, for the warnings that find one."""

from sae_dist.errors import Notice
from sae_dist.job import Job, method_of

_ADAPT = Notice(
    'Use method = "adaptive-eb", which learns the shape of welfare from the survey and needs no '
    "`transform`."
)
_LOOK = Notice("Check the survey's welfare for errors, and the formula for what it lacks.")


def remedy_for_shape(job: Job) -> Notice:
    """`job` is one method's."""
    traits = method_of(job).traits
    return _LOOK if traits.learns_shape or traits.is_area_level else _ADAPT
