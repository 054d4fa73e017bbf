"""The dual problem on the simplex, without bounds."""

from jax import Array

from lscg_jax._descent.subproblem.active_set import many_rows
from lscg_jax._descent.subproblem.closed_form import one_row, three_rows, two_rows

_CLOSED_FORMS = {1: one_row, 2: two_rows, 3: three_rows}


def solve_unbounded(
    rows: Array, offsets: Array | None = None, guess: Array | None = None
) -> tuple[Array, Array]:
    """Minimize ½‖rowsᵀλ‖² − offsetsᵀλ over the simplex, and return d = −rowsᵀλ and λ.

    `guess` is the λ of a nearby problem. It changes the work, not the direction.
    """
    return _CLOSED_FORMS.get(len(rows), many_rows)(rows, offsets, guess)
