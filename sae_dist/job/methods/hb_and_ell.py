"""The keys of hierarchical Bayes and of ELL, which take their error from the draws themselves."""

from typing import Any, Literal

from sae_dist.errors import InputError
from sae_dist.job.keys import Keys
from sae_dist.job.methods.declaration import LEARNS, UNCORRECTED, Method, ReplicateKind, Traits
from sae_dist.job.methods.prediction import check_prediction
from sae_dist.job.model import MODEL_OPTIONS, TRANSFORM_OPTIONS

# With fewer draws, the shortest interval among them is too short to hold 95% of the posterior.
_DRAWS_FOR_SHORTEST = 1000


class HbAndEllKeys(Keys):
    credible_interval: Literal["equal-tailed", "shortest"] = "equal-tailed"
    ell_form: Literal["parametric", "traditional"] = "parametric"
    ell_errors: Literal["normal", "empirical", "empirical-by-cluster"] = "normal"


def _check_draws(job: Any) -> None:
    if job.draws < 2:
        raise InputError(
            f"Method {job.method!r} takes its error from the spread of its draws, so `draws` must "
            "be 2 or more."
        )
    check_prediction(job)  # the keys that they share must agree in the same way


def _check_hb(job: Any) -> None:
    _check_draws(job)
    if job.credible_interval == "shortest" and job.draws < _DRAWS_FOR_SHORTEST:
        raise InputError(
            f'credible_interval = "shortest" comes out too short from {job.draws:,} draws. Set '
            f"`draws` to {_DRAWS_FOR_SHORTEST} or more, or use the equal-tailed interval."
        )


def check_known_scale(job: Any) -> None:
    if job.error_scale and "~" in job.error_scale:
        raise InputError(
            "Method 'hb' takes `error_scale` as a column of known k, and cannot fit a variance "
            "model. Remove the formula, or use 'census-eb' or 'eb'."
        )


def _check_ell(job: Any) -> None:
    _check_draws(job)
    if job.ell_form == "parametric" and job.ell_errors != "normal":
        raise InputError('`ell_errors` needs ell_form = "traditional". Set that, or remove it.')
    if job.ell_form == "traditional" and job.fit != "reml":
        raise InputError(
            "Traditional ELL has its own estimator of the variances, and would ignore `fit`. "
            'Remove it, or use ell_form = "parametric".'
        )


_BOTH = ("draws", "census_excludes_survey", "relative_line", "fuzzy_alpha")
_HB = (*_BOTH, *TRANSFORM_OPTIONS, "error_scale", "credible_interval")
_DOUBT = f"{LEARNS}, and predicts it, allowing for doubt about the model's own numbers."
METHODS = {
    "hb": Method(
        "sae_dist.methods.drawn.hb:HierarchicalBayes",
        _HB,
        Traits(_DOUBT, ReplicateKind.TRUTH),
        check=_check_hb,
    ),
    "ell": Method(
        "sae_dist.methods.drawn.ell:Ell",
        (*_BOTH, *MODEL_OPTIONS, "ell_form", "ell_errors"),
        Traits(UNCORRECTED, ReplicateKind.TRUTH, adds_area_effects=False),
        check=_check_ell,
    ),
}
