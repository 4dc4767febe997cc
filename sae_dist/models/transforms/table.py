"""Every transformation, by the job's `transform`."""

from sae_dist.models.transforms.families import BoxCox, Dual, LogShift
from sae_dist.models.transforms.transform import CLogLog, Identity, Log, OrderNorm, Transform

TRANSFORMS: dict[str, type[Transform]] = {
    each.name: each for each in (Identity, Log, LogShift, BoxCox, Dual, OrderNorm, CLogLog)
}
