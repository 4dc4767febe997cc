"""On the driver: report the census rows whose covariates are held within the survey's range."""

from collections import Counter

from sae_dist.engine.population.population import Population
from sae_dist.engine.population.rows import Problems
from sae_dist.errors import Notes, Notice, counted_listing, domain_list, plural

# A survey of n rows misses about 2 / n of a covariate's values by chance.
_BY_CHANCE, _LEAST_SHARE, _SHARE_OF_AN_AREA = 10, 0.005, 0.25
_LEAST_ROWS = 5  # in an area that is named


def report_held(
    problems: Problems, population: Population, survey_rows: int, notes: Notes
) -> dict[str, int]:
    """The rows, by column. Some are held in any census, so only odd ones are warned of."""
    domains, rows = population.domains, population.sizes.rows[population.of_areas]
    rows_in = dict(zip(domains.areas, rows.tolist(), strict=True))
    held, odd, areas = Counter[str](), set(+problems.far_beyond), list[str]()
    for (column, area), count in sorted(problems.beyond.items()):
        label = population.areas.labels[area]
        held[column] += count
        if count >= max(_SHARE_OF_AN_AREA * rows_in[label], _LEAST_ROWS):
            odd.add(column)
            areas.append(":".join(label))
    usual = rows.sum() * max(_BY_CHANCE / survey_rows, _LEAST_SHARE)
    if shown := {name: count for name, count in held.items() if name in odd or count > usual}:
        far = sum(problems.far_beyond.values())
        notes.warn(
            "Census rows whose covariates lie beyond the survey's range are predicted as if they "
            "were at its end: {columns}.{far}{where} Check those columns for other units, errors, "
            "or a code such as 9999999 that means missing.",
            columns=counted_listing(shown),
            far=Notice(" Far beyond it: {count}.", count=plural(far, "value")) if far else "",
            where=Notice(
                " That is over {share:.0%} of the rows in {areas}.",
                share=_SHARE_OF_AN_AREA,
                areas=domain_list(dict.fromkeys(areas), "area"),
            )
            if areas
            else "",
        )
    return dict(held)
