"""What the adaptive model chose, in sentences, from its record."""

from collections.abc import Mapping

from sae_dist.models.record import AdaptiveRecord, FitRecord


def describe_choices(record: FitRecord) -> dict[str, str]:
    """A sentence for each part, by its name. Other models have none."""
    if not (own := record.get("adaptive")):
        return {}
    shift, cap = record["transform"]["shift"], record["transform"].get("cap")
    scale = (
        f"The log of welfare plus {_amount(shift)} fits best." if shift else "The plain log fits."
    )
    if cap:
        scale += f" Predicted welfare is capped at about {_amount(cap)}, to guard the means."
    slopes = "The covariates count for as much in every area."
    if own["tilt_sds"]:
        slopes = (
            "The covariates count for more in some areas than in others. The slope on predicted "
            f"welfare has a standard deviation of {_by_level(own['tilt_sds'], '.2g')}."
        )
    return {
        "Scale": scale,
        "Mean": _mean(own),
        "Errors": _errors(own),
        "Spread": _spread(own),
        "Slopes": slopes,
    }


def _mean(own: AdaptiveRecord) -> str:
    more = " Some covariates count differently for the poor and the rich." * own["interacts"]
    if not own["bends"]:
        return f"The survey shows no bend in it.{more}"
    pairs = zip(own["bends"], own["knots"], strict=True)
    changes = _and([f"{bend:+.2g} at {knot:g}" for bend, knot in pairs])
    return (
        "It bends. Along predicted welfare, in standard deviations from the average, its slope "
        f"changes by {changes}.{more}"
    )


def _errors(own: AdaptiveRecord) -> str:
    if len(own["shares"]) == 1:
        return "They are normal, as the survey shows no heavier tails and no skewness."
    parts = [
        f"{100 * share:.2g}% with mean {mean:+.2g} and standard deviation {sd:.2g}"
        for share, mean, sd in zip(own["shares"], own["means"], own["sds"], strict=True)
    ]
    return f"They are not normal, but a mixture of {len(parts)} normals: {_and(parts)}."


def _spread(own: AdaptiveRecord) -> str:
    words = "The size of the errors does not go with the covariates."
    if "usual_k" in own:
        low, high = own["usual_k"]
        words = (
            "The size of the errors goes with the covariates: for nine households in ten it is "
            f"{low:.2f} to {high:.2f} times the typical one."
        )
    if not own["spread_sds"]:
        return f"{words} It is the same in every area."
    return f"{words} From place to place it varies by about {_by_level(own['spread_sds'], '.0%')}."


def _by_level(sds: Mapping[str, float], form: str) -> str:
    return _and([f"{sd:{form}} by {name!r}" for name, sd in sds.items()])


def _amount(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
