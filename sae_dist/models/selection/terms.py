"""Choose a model's terms: the lasso, then backward removal, then variance inflation."""

import json
import warnings

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, as_list
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.selection.candidates import Candidates, Removal, standardised
from sae_dist.support.arrays import Array, one_blas_thread
from sae_dist.support.console import Printed, printable

_FOLDS = 10


class Selection(Printed):
    """The terms that `select` kept, and why each of the others went."""

    def __init__(self, formula: str, kept: pd.DataFrame, removed: list[Removal]) -> None:
        self._formula, self._kept, self._removed = formula, kept, removed

    @property
    def formula(self) -> str:
        """The chosen model."""
        return self._formula

    @property
    def kept(self) -> pd.DataFrame:
        """By term: its `columns`, and its `p` and `vif` in the chosen model."""
        return self._kept.copy()

    @property
    def removed(self) -> pd.DataFrame:
        """By term, in the order that they went: the `step` that removed it, and the `reason`."""
        return pd.DataFrame(self._removed, columns=Removal._fields).set_index("term")

    def __repr__(self) -> str:
        kept, removed = self._kept.rename_axis(None), self._removed
        paragraphs = [f"Kept {len(kept):,} of {plural(len(kept) + len(removed), 'candidate')}."]
        if removed:
            width = max(len(each.term) for each in removed)
            lines = [f"{each.term:<{width}}  {each.step:<9}  {each.reason}" for each in removed]
            paragraphs.append("\n".join(["Removed, in this order:", *lines]))
        if len(kept):
            formats = {"p": "{:.2g}".format, "vif": "{:.2f}".format}
            paragraphs.append(f"Kept:\n{kept.to_string(formatters=formats, col_space=8)}")
        paragraphs.append(f"formula = {json.dumps(self.formula, ensure_ascii=False)}")
        return printable("\n\n".join(paragraphs))


def select_terms(
    file: TableFile, job: Job, keep: list[str], max_p: float, max_vif: float, notes: Notes
) -> Selection:
    with one_blas_thread():
        candidates = Candidates(file, job, keep, notes)
        candidates.remove_redundant()
        _lasso(candidates, job)
        while True:
            fitted = FittedSurvey(candidates.narrowed(), job, Notes(shown=False))
            tests = _Tests(candidates, fitted)
            p, vif = tests.p_values(), _inflation(candidates, fitted.survey)
            if _remove_weakest(candidates, tests, max_p):
                # A fit can take seconds, so clear cases go on the variances of the last one.
                while _remove_weakest(candidates, tests, 2 * max_p):
                    pass
            elif not _remove_most_inflated(candidates, vif, p, max_vif):
                break
    columns = {term: span.stop - span.start for term, span in candidates.spans().items()}
    kept = pd.DataFrame({"columns": columns, "p": p, "vif": vif}).rename_axis("term")
    return Selection(candidates.formula, kept, candidates.removed)


def _lasso(candidates: Candidates, job: Job) -> None:
    """Remove the terms that have no coefficient at the penalty of least cross-validated error."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    free = np.ones(len(candidates.columns(candidates.terms)), bool)
    spans = candidates.spans()
    for term in filter(candidates.is_kept, candidates.terms):
        free[spans[term]] = False
    if not free.any():
        return
    survey = candidates.narrowed()
    fitted = FittedSurvey(survey, job, Notes(shown=False))  # for the transformation and k
    weight = survey.weight / fitted.k(fitted.fit) ** 2
    both = standardised(np.column_stack([survey.x[:, 1:], fitted.y]), weight)
    fixed, both = both[:, :-1][:, ~free], both[:, np.append(free, True)]
    # Terms that must stay bear no penalty, which is the same as projecting them out.
    both -= fixed @ np.linalg.solve((fixed.T * weight) @ fixed, (fixed.T * weight) @ both)
    splits = PredefinedSplit(assign_folds(survey, job))
    lasso = LassoCV(cv=splits, precompute=True, max_iter=5000, random_state=0)
    with warnings.catch_warnings():
        # Near copies converge slowly, but all that is read is which coefficients are 0.
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso.fit(both[:, :-1], both[:, -1], sample_weight=weight)
    chosen = ~free
    chosen[free] = lasso.coef_ != 0
    # Interactions come last in a formula, so going backwards frees their parts in time.
    for term in reversed(list(candidates.terms)):
        if candidates.can_go(term) and not chosen[spans[term]].any():
            candidates.remove(term, "lasso", "it does not help to predict held-out folds")


def assign_folds(survey: Survey, job: Job) -> Array:
    """Each row's fold. Whole clusters are held out, or without them whole areas."""
    group = survey.area
    if job.cluster:
        group = label_rows(survey.table, [*as_list(job.strata), job.cluster])[0]
    used = np.unique(group[survey.weight > 0])
    if used.size < 3:
        raise InputError(
            f"Cross-validation needs at least 3 of {listing(as_list(job.cluster or job.area))}, "
            f"and the survey has {used.size}. Name smaller units as `cluster`."
        )
    fold = np.zeros(group.max() + 1, int)
    fold[used] = np.random.default_rng(job.seed).permutation(used.size) % _FOLDS
    return fold[group]


class _Tests:
    """Wald's F tests of the terms. One that is constant within areas has only the areas' degrees of
    freedom, and likewise for subareas and regions."""

    def __init__(self, candidates: Candidates, fitted: FittedSurvey) -> None:
        self._candidates, survey, fit = candidates, fitted.survey, fitted.fit
        se = np.sqrt(np.diag(fit.covariance)[1:])
        self._beta, self._covariance = fit.beta[1:] / se, fit.covariance[1:, 1:] / np.outer(se, se)
        # For each column, the number of rows, subareas or areas that it varies over.
        self._units = np.full(se.size, len(survey.x))
        changes = survey.x[1:, 1:] != survey.x[:-1, 1:]
        for group in (survey.subarea, survey.area):
            if group is not None:
                self._units[~changes[group[1:] == group[:-1]].any(axis=0)] = group.max() + 1
        for place, region in reversed([*enumerate(survey.region)]):
            if place not in fitted.solver.idle_regions:
                first = survey.x[np.unique(region, return_index=True)[1], 1:]
                self._units[(survey.x[:, 1:] == first[region]).all(axis=0)] = len(first)

    def p_values(self) -> dict[str, float]:
        p = {}
        for term, own in self._candidates.spans().items():
            beta, units = self._beta[own], self._units[own].max()
            freedom = max(units - 1 - np.count_nonzero(self._units <= units), 1)
            wald = beta @ np.linalg.solve(self._covariance[own, own], beta)
            p[term] = float(fdtrc(beta.size, freedom, wald / beta.size))
        return p

    def set_to_zero(self, own: slice) -> None:
        """The other coefficients, given that these are 0."""
        rest = np.delete(np.arange(self._beta.size), own)
        gain = np.linalg.solve(self._covariance[own, own], self._covariance[own]).T
        self._beta = (self._beta - gain @ self._beta[own])[rest]
        self._covariance = (self._covariance - gain @ self._covariance[own])[np.ix_(rest, rest)]
        self._units = self._units[rest]


def _remove_weakest(candidates: Candidates, tests: _Tests, max_p: float) -> bool:
    p = tests.p_values()
    if not (weak := [term for term in p if p[term] > max_p and candidates.can_go(term)]):
        return False
    term = max(weak, key=p.__getitem__)
    tests.set_to_zero(candidates.spans()[term])
    candidates.remove(term, "backward", f"p = {p[term]:.3g} under the mixed model")
    return True


def _remove_most_inflated(
    candidates: Candidates, vif: dict[str, float], p: dict[str, float], max_vif: float
) -> bool:
    if not (inflated := [term for term in vif if vif[term] > max_vif and candidates.can_go(term)]):
        return False
    # Two terms that inflate only each other tie, and then the weaker goes.
    most = max(vif[term] for term in inflated)
    term = max((term for term in inflated if vif[term] > 0.99 * most), key=p.__getitem__)
    candidates.remove(term, "vif", f"its variance inflation is {vif[term]:.3g}")
    return True


def _inflation(candidates: Candidates, survey: Survey) -> dict[str, float]:
    """For a term of m columns, the m-th root of Fox and Monette's (1992) generalised VIF."""
    z = standardised(survey.x[:, 1:], survey.weight)
    correlation = (z.T * (survey.weight / survey.weight.sum())) @ z
    inverse = np.linalg.inv(correlation)
    return {
        term: float(np.linalg.det(correlation[own, own] @ inverse[own, own]))
        ** (1 / (own.stop - own.start))
        for term, own in candidates.spans().items()
    }
