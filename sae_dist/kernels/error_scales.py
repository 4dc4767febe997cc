"""The alpha model's k for census rows. `ErrorScale` states the formula."""

import numpy as np
from numpy import float32 as f32

from sae_dist.kernels.arithmetic import exp32
from sae_dist.kernels.jit import kernel
from sae_dist.support.arrays import Array


@kernel
def logistic_scales(linear: Array, ceiling: f32, half_variance: f32, least: f32) -> Array:
    k, one = np.empty(linear.size, f32), f32(1)
    for i in range(linear.size):
        p = one / (one + exp32(-min(max(linear[i], f32(-40)), f32(40))))
        k[i] = np.sqrt(max(ceiling * p * (one + half_variance * (one - p) * (one - p - p)), least))
    return k
