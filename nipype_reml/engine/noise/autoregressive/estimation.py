"""``-noise ar:P`` and ``ar:aicc``: the order, and the estimate."""

from nipype_reml.engine.arrays import Bools
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.noise.autoregressive.process import Autoregression
from nipype_reml.engine.noise.autoregressive.yule_walker import YuleWalker
from nipype_reml.engine.noise.estimation import Method
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import NoiseSample
from nipype_reml.errors import InputError

_MEMORY_SECONDS = 36  # by default: enough to resolve a block design's frequency
_LEAST_ORDER = 6
_GREATEST_ORDER = 90


def autoregressive_order(asked: int | None, design: Design, tr: float | None) -> int:
    """The order that was ``asked`` for, or else a default from the TR and the amount of data.

    An order that is too high for the runs or the degrees of freedom is refused.
    """
    longest_run = int(design.timeline.run_lengths.max())
    order = asked
    if order is None:
        order = min(max(round(_MEMORY_SECONDS / (tr or 1)), _LEAST_ORDER), _GREATEST_ORDER)
        order = max(min(order, longest_run // 8, design.dof // 8), 1)
    most = min(longest_run // 2, (design.dof - 3) // 2)
    if order > most:
        raise InputError(
            f"the autoregressive order {order} is too high for runs of {longest_run} volumes and "
            f"{design.dof} degrees of freedom, which allow an order of at most {max(most, 0)}"
        )
    return order


def estimate(sample: NoiseSample, method: Method) -> tuple[Noise, Bools]:
    """Each voxel's autoregression, and whether it has noise to model."""
    order = autoregressive_order(method.choice.order, sample.design, method.tr)
    by_aicc = "aicc" in method.choice.variant
    partials, has_noise = YuleWalker(sample, order).estimate(by_aicc, method.iterate, method.smooth)
    return Noise(Autoregression(), partials), has_noise
