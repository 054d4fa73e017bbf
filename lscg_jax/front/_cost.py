"""What a front's solves cost. It is counted in the numbers that a program reads, and not timed,
since the clock must not change a result."""

import dataclasses
import math

import jax

from lscg_jax._descent.preconditioner import ALWAYS_DENSE
from lscg_jax._newton.linear import MOST_WHOLE
from lscg_jax._problem.functions import Program

# What an engine spends on a step, in numbers read: whatever the size, and for each variable.
_STEP_OVERHEAD, _VECTORS = 20_000, 30
_BATCHING = 3  # how much less a number costs in a product of matrices, for each of its three sides
_FREE_WORK = 5e6  # numbers that a solve may read before the accuracy stops it: some milliseconds
# A problem with so many free steps is *cheap*: it is solved to the full tolerance, and at more
# points. Above 100 variables it needs one for every two, as confirming a success takes about n.
_CHEAP_STEPS = 50
_NEWTON_STEPS = 10  # that a solve from a neighbour takes
# Only its last few Newton steps show a solve which bounds and kinks hold, and put the variables on
# them. So it gets this many, which are enough to converge unless it crawls.
STEPS_TO_CONVERGE = 40


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Cost:
    cheap: bool
    free_steps: int  # of a solve, before the accuracy may stop it
    products: int  # that a Newton step takes, if the front takes such
    second_order: bool  # the problem is traced with its Hessian
    newton: float  # the Jacobians and Hessian products of a solve by that engine
    quasi: bool  # and begins without it
    may_be_sparse: bool  # a sparse Hessian would take fewer products

    @classmethod
    def of(cls, program: Program, bounded: bool) -> "Cost":
        shape = program.shape
        newton: float = _NEWTON_STEPS * shape.n
        if shape.storage or shape.n <= ALWAYS_DENSE:  # there the descent has the whole Hessian too
            newton = math.inf
        step = _STEP_OVERHEAD + program.work + _VECTORS * shape.n
        products = shape.products if shape.storage in ("dense", "sparse") and not shape.quasi else 0
        if products:
            step += products * program.work // _BATCHING
            step += (min(shape.n, MOST_WHOLE) // _BATCHING) ** 3
            newton = _NEWTON_STEPS * (products + 1)
        free, second_order = int(_FREE_WORK / step), shape.storage is not None
        has_faces = (
            second_order and not shape.quasi and bool(bounded or shape.abs_terms or shape.blocks)
        )
        steps = max(free, STEPS_TO_CONVERGE * has_faces)
        cheap = free >= max(_CHEAP_STEPS, shape.n / 2)
        return cls(
            cheap,
            steps,
            products,
            second_order,
            newton,
            shape.quasi,
            program.may_be_sparse,
        )
