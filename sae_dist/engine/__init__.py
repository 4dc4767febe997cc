"""Reads the census, plans, and evaluates scenarios as a Dask graph. It knows no method by name.

This is its whole interface: no other package imports its modules.
"""

from sae_dist.engine.execution.graph import Request, evaluate
from sae_dist.engine.execution.pooled import PooledEstimate
from sae_dist.engine.execution.saved import is_open_file
from sae_dist.engine.laws.effects import (
    AreaMeans,
    FirstOutcome,
    KnownEffects,
    NormalEffects,
    RegionEffects,
    ResampledEffects,
    SubareaEffects,
    by_area,
)
from sae_dist.engine.laws.errors import (
    CorrelatedErrors,
    NoErrors,
    NormalErrors,
    ResampledErrors,
    ScaledErrors,
    WildErrors,
)
from sae_dist.engine.laws.law import Effects, Errors, Households, Law, LinearMean, Mean
from sae_dist.engine.laws.mixture import ClusterEffects, MixtureErrors
from sae_dist.engine.laws.scenarios import Scenarios, Subsample, Wanted
from sae_dist.engine.laws.source import split
from sae_dist.engine.laws.streams import Sampling, Streams
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.examination import CensusFindings, CensusNeeds, scan_census
from sae_dist.engine.population.frames import Frames
from sae_dist.engine.population.gauge import Gauge, RoughFit
from sae_dist.engine.population.pieces import Areas, area_labels, survey_groups
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.engine.population.totals import Totals, by_domain, by_part
from sae_dist.engine.population.units import EffectGroups, Units
from sae_dist.engine.routes.evaluator import Evaluator
from sae_dist.engine.routes.expected import ExpectedSums
from sae_dist.engine.routes.nation import SCORE, WELFARE, RankedOutcome
from sae_dist.engine.routes.plan import can_share_routes
from sae_dist.engine.routes.planned import Assignment, Estimands, PlannedRoute
from sae_dist.engine.routes.route import Chunk, LocalDomains, Route
from sae_dist.engine.routes.summaries import Summary, Values
