"""The dual problem for any number of rows, by an active-set method.

This is Wolfe's method for the nearest point of a polytope (Math. Program. 11, 1976), with a linear
term. The support is a set of affinely independent rows, so it needs min(m, n + 1) slots. Each row
is lifted by one constant coordinate, which turns affine into linear independence, and the lifted
rows are kept with their dual basis. Entering, leaving and exchanging a row are each a rank-one
update of that basis. No Gram matrix is formed, which would square the condition number, and no
LAPACK routine is called, which would stop XLA from compiling the solver as one kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime.arrays import dot, eps, nonzero, norm, when, while_loop

_PASSES_PER_ROW = 10  # a guard against cycling under round-off; the weights are convex at any pass
_REFINEMENTS = 2
_ROUND_OFFS = 4  # of one product
_UPDATED = 64  # times as many, in what the updates of the basis have given
_LEAST_LIFT = 0.25  # the power of eps, of the longest row: its square must stand clear of round-off


class _Support(NamedTuple):
    members: Array  # (slots,) the row in each slot, or -1
    rows: Array  # (slots, n + 1) the lifted rows
    lengths: Array  # (slots,) of the lifted rows
    duals: Array  # (slots, n + 1) duals @ rows.T is the identity on the slots in use


class _Iterate(NamedTuple):
    support: _Support
    weights: Array  # (slots,)
    direction: Array
    refinements: Array  # passes since the support last changed
    passes: Array


def many_rows(rows: Array, offsets: Array | None, guess: Array | None) -> tuple[Array, Array]:
    m, n = rows.shape
    offsets = jnp.zeros(m, rows.dtype) if offsets is None else offsets
    lengths = norm(rows)
    start = _start(rows, offsets, lengths, guess)
    # A lift of the support's own size conditions it best.
    lift = nonzero(
        jnp.maximum(jnp.sum(start * lengths), eps(rows) ** _LEAST_LIFT * jnp.max(lengths))
    )
    lifted = jnp.concatenate([rows, jnp.full((m, 1), lift)], axis=1)
    noise = _ROUND_OFFS * eps(rows)
    # A part that the offsets share changes nothing, but its round-off would swamp short rows.
    apart = offsets - jnp.max(offsets)

    def slopes(direction: Array) -> Array:
        return apart + dot(rows, direction)

    def one_pass(it: _Iterate) -> _Iterate:
        index = it.support.members
        used = index >= 0
        weights, direction, blocking = _newton_step(it, slopes(it.direction)[index])

        # A row enters if it rises above the support's level by more than round-off explains.
        levels = slopes(direction)
        levels -= jnp.sum(weights * levels[index])
        spread = jnp.max(jnp.where(used, jnp.abs(levels[index]), 0))
        size, mass = norm(direction), jnp.sum(weights * lengths[index])
        slack = noise * (lengths * jnp.where(size <= noise * mass, mass, size) + jnp.abs(offsets))
        excess = levels - slack - 2 * spread
        entering = jnp.argmax(excess).astype(jnp.int32)
        enters = jnp.max(excess) > 0
        exact = spread <= jnp.max(jnp.where(used, slack[index], 0)) + _UPDATED * noise * size**2

        support, weights = when(blocking >= 0, lambda c: _drop(*c, blocking), (it.support, weights))
        support, weights, direction = when(
            enters & (blocking < 0),
            lambda c: _enter(*c, lifted[entering], entering),
            (support, weights, direction),
        )
        refinements = jnp.where(exact, _REFINEMENTS + 1, it.refinements + 1)
        refinements = jnp.where((blocking >= 0) | enters, 0, refinements)
        return _Iterate(support, weights, direction, refinements, it.passes + 1)

    support = _build(lifted, start > 0, min(m, n + 1))
    weights = jnp.where(support.members >= 0, start[support.members], 0)
    weights = weights / jnp.sum(weights)
    zero = jnp.zeros((), jnp.int32)
    final = while_loop(
        lambda it: (it.refinements <= _REFINEMENTS) & (it.passes < _PASSES_PER_ROW * m),
        one_pass,
        _Iterate(support, weights, -dot(weights, support.rows)[:n], zero, zero),
    )
    in_slot = final.support.members[None] == jnp.arange(m, dtype=jnp.int32)[:, None]
    weights = dot(in_slot.astype(rows.dtype), final.weights)
    return final.direction, weights / jnp.sum(weights)


def _start(rows: Array, offsets: Array, lengths: Array, guess: Array | None) -> Array:
    """The best single row, or the guess if that is better."""
    costs = lengths**2 / 2 - offsets
    vertex = (jnp.arange(len(rows), dtype=jnp.int32) == jnp.argmin(costs).astype(jnp.int32)).astype(
        rows.dtype
    )
    if guess is None:
        return vertex
    cost = jnp.sum(dot(guess, rows) ** 2) / 2 - jnp.sum(guess * offsets)
    return jnp.where(jnp.any(guess > 0) & (cost < jnp.min(costs)), guess, vertex)


def _newton_step(it: _Iterate, levels: Array) -> tuple[Array, Array, Array]:
    """Move toward equal levels on the support, and stop where a weight reaches zero.

    Returns the weights, the direction, and the slot that blocked the step or -1.
    """
    rows, duals = it.support.rows, it.support.duals
    # The inverse Gram matrix is duals @ duals.T. Shifting the levels keeps the weights' sum.
    wanted = dot(levels - jnp.sum(it.weights * levels), duals)
    shift = dot(jnp.ones_like(levels), duals)
    change = dot(duals, wanted - shift * (jnp.sum(shift * wanted) / jnp.sum(shift * shift)))
    room = jnp.where(change < 0, it.weights / -change, jnp.inf)
    step = jnp.minimum(jnp.min(room), 1)
    weights = jnp.maximum(it.weights + step * change, 0)
    blocking = jnp.where(step < 1, jnp.argmin(room).astype(jnp.int32), -1)
    return weights, it.direction - step * dot(change, rows)[:-1], blocking


def _decompose(support: _Support, row: Array) -> tuple[Array, Array, Array]:
    """Write a row as `parts @ support.rows + normal`, and say whether the normal is real."""
    parts = dot(support.duals, row)
    normal = row - dot(parts, support.rows)
    again = dot(support.duals, normal)
    parts, normal = parts + again, normal - dot(again, support.rows)
    independent = norm(normal) > _UPDATED * eps(row) * jnp.sum(jnp.abs(parts) * support.lengths)
    return parts, normal, independent & jnp.any(support.members < 0)


def _update(
    support: _Support, slot: Array, index: Array, row: Array, parts: Array, dual: Array
) -> _Support:
    """Put a row in a slot, where it takes over `parts` of the other slots' duals."""
    here = jnp.arange(len(parts), dtype=jnp.int32) == slot
    row = jnp.where(index >= 0, row, 0)  # so the write follows all reads, and XLA copies nothing
    duals = support.duals - parts[:, None] * dual[None]
    return _Support(
        jnp.where(here, index, support.members),
        lax.dynamic_update_index_in_dim(support.rows, row, slot, 0),
        jnp.where(here, norm(row), support.lengths),
        jnp.where(here[:, None], jnp.where(index >= 0, dual, 0), duals),
    )


def _drop(support: _Support, weights: Array, slot: Array) -> tuple[_Support, Array]:
    """Empty a slot, by projecting its dual out of the others."""
    dual = support.duals[slot]
    parts = dot(support.duals, dual) / jnp.sum(dual * dual)
    here = jnp.arange(len(parts), dtype=jnp.int32) == slot
    duals = jnp.where(here[:, None], 0, support.duals - parts[:, None] * dual[None])
    members = jnp.where(here, -1, support.members)
    return support._replace(members=members, duals=duals), jnp.where(here, 0, weights)


def _enter(
    support: _Support, weights: Array, direction: Array, row: Array, index: Array
) -> tuple[_Support, Array, Array]:
    """Add a row, or exchange it in if it depends on the others."""
    parts, normal, independent = _decompose(support, row)
    # A dependent row takes weight from the rows that it combines, until one of them has none.
    room = jnp.where(parts > _UPDATED * eps(row) * jnp.max(parts), weights / parts, jnp.inf)
    taken = jnp.where(independent, 0, jnp.min(room))
    slot = jnp.where(independent, jnp.argmin(support.members), jnp.argmin(room)).astype(jnp.int32)
    dual = jnp.where(
        independent, normal / jnp.sum(normal * normal), support.duals[slot] / parts[slot]
    )
    here = jnp.arange(len(parts), dtype=jnp.int32) == slot
    weights = jnp.where(here, taken, jnp.maximum(weights - taken * parts, 0))
    return _update(support, slot, index, row, parts, dual), weights, direction - taken * normal[:-1]


def _build(lifted: Array, wanted: Array, slots: int) -> _Support:
    """The support of the wanted rows, less any that depend on earlier ones."""

    def add(carry: tuple[_Support, Array]) -> tuple[_Support, Array]:
        support, wanted = carry
        index = jnp.argmax(wanted).astype(jnp.int32)
        row = lifted[index]
        parts, normal, independent = _decompose(support, row)
        dual = jnp.where(independent, normal / jnp.sum(normal * normal), 0)
        slot = jnp.argmin(support.members).astype(jnp.int32)
        support = _update(support, slot, jnp.where(independent, index, -1), row, parts, dual)
        return support, wanted & (jnp.arange(len(wanted), dtype=jnp.int32) != index)

    blank = jnp.zeros((slots, lifted.shape[1]), lifted.dtype)
    empty = _Support(jnp.full(slots, -1, jnp.int32), blank, blank[:, 0], blank)
    return while_loop(lambda c: jnp.any(c[1]) & jnp.any(c[0].members < 0), add, (empty, wanted))[0]
