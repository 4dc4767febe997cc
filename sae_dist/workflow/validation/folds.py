"""Which households each fold holds out: whole clusters in some folds, whole areas in the others."""

from dataclasses import dataclass

import numpy as np

from sae_dist.errors import InputError, Notes, plural
from sae_dist.inputs.survey import Needs, Survey, label_rows, prepare_survey
from sae_dist.job import Job, as_list, regional_lines
from sae_dist.kernels.random import stream_key
from sae_dist.support.arrays import Array, one_blas_thread
from sae_dist.workflow.validation.contenders import Contenders

FOLDS = 5  # of each kind
FEWEST_UNITS = 2 * FOLDS  # clusters, or areas, that are worth holding out
_ALL_HELD_OUT = 1 - 1e-9  # of a direction's leverage


@dataclass(frozen=True)
class Fold:
    of_areas: bool
    training: Array  # for each row of the file
    scored: Array  # the held-out rows that count, by their place in the common survey


class Split:
    """`survey` is common to all methods: it has the weights, the lines and the observed welfare."""

    def __init__(self, contenders: Contenders, seed: int, notes: Notes) -> None:
        self._candidates, jobs = contenders, [each.job for each in contenders.judged.values()]
        self.cluster = cluster = _first(jobs, "cluster")
        if cluster in as_list(jobs[0].area):  # the areas themselves were drawn
            self.cluster = cluster = None
        self._design = [*as_list(_first(jobs, "strata")), cluster] if cluster else []
        self.survey = survey = self._common_survey(jobs, notes)
        self.rows = survey.file_row - 1
        unit = np.arange(self.rows.size)
        if cluster:  # within its area and stratum, since codes may start again in each
            unit = label_rows(survey.table, [*as_list(jobs[0].area), *self._design])[0]
        self.units = int(unit.max()) + 1
        if self.units < FEWEST_UNITS:
            raise InputError(
                f"The survey has {plural(self.units, 'cluster' if cluster else 'household')}, and "
                f"`validate` needs at least {FEWEST_UNITS} to hold some out."
                + f" Is {cluster!r} the column of the survey's clusters?"
                * bool(cluster)
            )
        self._usable = survey.weight > 0
        for each in contenders.judged.values():
            self._usable &= np.isin(self.rows, each.rows)
        generator = np.random.default_rng(int(stream_key(seed, "validate/folds")))
        self.holds_out_areas = len(survey.areas) >= FEWEST_UNITS
        self.kept_back = np.zeros(self.rows.size, bool)  # from being held out, in some fold
        with one_blas_thread():
            self._bases = self._model_bases()
            self.folds = self._folds(unit, generator, of_areas=False)
            if self.holds_out_areas:
                self.folds += self._folds(survey.area, generator, of_areas=True)
        if all(fold.of_areas for fold in self.folds):
            raise InputError(
                "No part of the survey can be held out, as the formula has terms that rest on "
                "single clusters or households. Merge the rare levels of its factors."
            )

    def _common_survey(self, jobs: list[Job], notes: Notes) -> Survey:
        # A bottom code that only some methods have is their device, and no part of the truth.
        floors = [each.survey.bottom_code for each in self._candidates.judged.values()]
        floor = None if None in floors else min(each for each in floors if each is not None)
        keys = {"survey_weight": _first(jobs, "survey_weight"), "bottom_code": floor}
        lines = tuple(dict.fromkeys(name for job in jobs for name in regional_lines(job)))
        needs = Needs(weighted=True, numbers=lines, labels=tuple(self._design))
        return prepare_survey(self._candidates.file, jobs[0].model_copy(update=keys), notes, needs)

    def _model_bases(self) -> list[Array]:
        """For each distinct design, the common survey's rows of an orthonormal basis."""
        bases, seen = [], []
        for each in self._candidates.judged.values():
            survey = each.survey
            for design, x in (survey.design, survey.x), (survey.scale_design, survey.scale_x):
                if design and x is not None and (key := (len(x), [*design.columns])) not in seen:
                    seen.append(key)
                    basis = np.zeros((len(self._candidates.file.table), x.shape[1]))
                    basis[each.rows] = np.linalg.qr(x)[0]
                    bases.append(basis[self.rows])
        return bases

    def _folds(self, unit: Array, generator: np.random.Generator, *, of_areas: bool) -> list[Fold]:
        """Units are dealt out area by area, so that each area loses as little as it can."""
        area = self.survey.area[np.unique(unit, return_index=True)[1]]
        turn = generator.permutation(len(self.survey.areas))[area]
        order = np.lexsort([generator.random(area.size), turn])
        fold_of, folds = (np.argsort(order) % FOLDS)[unit], []
        for number in range(FOLDS):
            held = fold_of == number
            needed = np.isin(unit, unit[self._indispensable(held)])
            self.kept_back |= needed
            held &= ~needed
            training = np.ones(len(self._candidates.file.table), bool)
            training[self.rows[held]] = False
            if (scored := np.flatnonzero(held & self._usable)).size:
                folds.append(Fold(of_areas, training, scored))
        return folds

    def _indispensable(self, held: Array) -> Array:
        """The rows without which a coefficient could not be estimated, such as a rare level's."""
        found = np.zeros(held.size, bool)
        for basis in self._bases:
            leverage, directions = np.linalg.eigh(basis[held].T @ basis[held])
            lost = basis[held] @ directions[:, leverage > _ALL_HELD_OUT]
            found[held] |= (np.abs(lost) > 1e-6).any(axis=1)
        return found


def _first(jobs: list[Job], key: str) -> str | None:
    """The survey's design is the same for all methods, even if only one of them is told of it."""
    return next(filter(None, (getattr(job, key) for job in jobs)), None)
