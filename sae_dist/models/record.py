"""What `fit.json` holds of a model, and `review.json` of its diagnostics."""

from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

if TYPE_CHECKING:
    from sae_dist.models.diagnostics.influence import Influence

ByTerm = dict[str, float]
Digest = dict[str, Any]  # what one function of `figures.diagnostics` draws
_Lambda = TypedDict("_Lambda", {"lambda": float | None})


class TransformRecord(_Lambda):
    name: str
    shift: float
    chosen_by: NotRequired[str]
    cap: NotRequired[float]


class AreaColumns(TypedDict, total=False):
    """Withholding turns an area's figures into None."""

    area: list[str]
    n_survey: list[int | None]
    effect: list[float | None]
    variance: list[float | None]
    sampling_variance: list[float | None]
    order: list[float | None]


class RegionRecord(TypedDict):
    """One column of `region`. Withholding turns its effects and their variances into None."""

    column: str
    sigma2: float
    region: list[str]
    n_survey: list[int]
    effect: list[float | None]
    variance: list[float | None]


class ErrorScaleRecord(TypedDict, total=False):
    column: str | None  # of known k; the rest is of a variance model
    formula: str | None
    alpha: ByTerm
    ceiling: float
    residual_variance: float
    k_range: list[float]


class AdaptiveRecord(TypedDict):
    """What adaptive EB chose. A part that it left out is empty or absent."""

    shares: list[float]  # of the mixture's components
    means: list[float]
    sds: list[float]
    interacts: bool  # covariates count differently for the poor and the rich
    knots: list[float]
    bends: list[float]  # the change of slope at each
    alpha: NotRequired[ByTerm]  # the coefficients of ln k
    usual_k: NotRequired[list[float]]  # its 5th and 95th percentiles
    spread_sds: dict[str, float]  # by level
    tilt_sds: dict[str, float]


class FitRecord(TypedDict, total=False):
    """Every record has `formula`, `fit`, `transform` and `beta`."""

    title: str
    formula: str | None
    fit: str
    transform: TransformRecord
    pseudo_eb: bool
    bottom_code: float | None
    n_survey: int | None
    n_areas: int
    beta: ByTerm
    se: ByTerm
    sigma2_u: float
    sigma2_e: float | None
    loglik: float
    on_boundary: bool
    area_effects: AreaColumns  # without their regions'
    regions: list[RegionRecord]  # from coarse to fine
    subarea: str | None
    n_subareas: int
    sigma2_b: float
    error_scale: ErrorScaleRecord
    icc: float  # EB
    r2_marginal: float
    r2_conditional: float
    normality: dict[str, dict[str, float] | None]
    weights_test: dict[str, float]
    influence: "Influence"  # never saved: `Model` takes it out
    score: "FitRecord"
    correlation: dict[str, float]  # in `score`, with welfare
    rho: dict[str, float]  # HB
    cross_validation: dict[str, float | dict[str, list[float]]]
    adaptive: AdaptiveRecord
    sigma2_cluster: float
    n_clusters: int  # also ELL
    sigma2_u_se: float
    indicator: str  # Fay-Herriot
    line: str | None
    other_indicators: list["FitRecord"]
    huber_k: float  # M-quantile
    orders: dict[str, dict[str, ByTerm | float]]
    between_area_variance: float
    area_orders: AreaColumns


class ModelEvidence(TypedDict, total=False):
    """A chart has its digest, or else a sentence that says why there is none."""

    unit: str
    qq_residuals: Digest | str
    qq_area_effects: Digest | str
    qq_subarea_effects: Digest | str
    residuals: Digest | str
    influence_areas: Digest | str
    influence_households: Digest
    profile: Digest | str
    shape: Digest | str  # of adaptive EB
    residual_note: str  # for the captions of the charts of residuals
    otherwise: str  # the sentence for every chart that has no entry
    note: str  # for the captions
    other_indicators: list["ModelEvidence"]
