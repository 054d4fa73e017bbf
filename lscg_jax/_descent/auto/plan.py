"""What a second-order test asks of the plan that chooses its differences."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from lscg_jax._descent.auto.product import Product, Reading
from lscg_jax._descent.auto.site import Site


class Traits(NamedTuple):
    whole: Array | bool = False  # it measures the whole Hessian
    mixed: Array | bool = False  # the difference in hand serves each variable by itself
    idle: Array | bool = False  # it has ended, and changed nothing
    sound: Array | bool = True  # it has seen no sign of having missed a direction
    flatness: Array | int = 1  # as in `Curvature`


class Plan(Protocol):
    """A pytree. Each step returns the preconditioner first, and then the plan."""

    @property
    def traits(self) -> Traits: ...

    def begin(self, site: Site, preconditioner: Any, whole: Array) -> tuple[Any, Any]: ...

    def next_direction(self, site: Site, preconditioner: Any) -> tuple[Any, Any, Array, Array]:
        """With the next direction, of length one once preconditioned, and whether there is one."""

    def turn(
        self, site: Site, preconditioner: Any, product: Product, reading: Reading
    ) -> tuple[Array, Array] | None:
        """A step to measure in place of the one just read, and whether that is needed."""

    def absorb(
        self, site: Site, preconditioner: Any, reading: Reading, routine: Array
    ) -> tuple[Any, Any]: ...

    def may_hide_a_descent(self, site: Site) -> Array | bool:
        """Whether the point may lie on a plateau or at a saddle, for all that it has found."""

    def measured(self, site: Site) -> Array:
        """The variables whose curvature was measured."""
