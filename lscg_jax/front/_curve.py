"""Evenly spaced places along a front of two objectives. All is pure, for NumPy or JAX.

The known points, normalized and in order, make a chain of segments. A *place* is where a point is
wanted, and the places lie at equal steps along the chain. A segment that has stayed as it was after
solves into it is a *gap* of the front, and gets no place. Nor does a *tail*: a long part at an end,
along which one objective hardly gains.
"""

from typing import NamedTuple

import numpy as np

from lscg_jax.front._arrays import Array, compacted, divided, namespace, running_max, sums

_LONG_TAIL = 0.05  # normalized: the shortest tail. Every smooth front is flat near its ends
_SLIGHT = 0.01  # of the range between the tails: the most that a tail may gain
_TWINS = 1e-6  # normalized: the distance below which two points count as one
_GAP_PASSES = 3  # skipping a gap shortens the step, so that further segments may exceed it


class Rules(NamedTuple):
    """How a curve is spaced."""

    n_places: int
    accuracy: float  # a long tail that gains less gets no place but its end
    corner: float  # the largest share of the places that goes to the corner of an L
    tries: int  # solves that make a gap of a segment
    slack: float  # the share of its length by which its ends may have moved since


class Curve(NamedTuple):
    """Arrays have a fixed size, so the last point is repeated in segments of no length."""

    order: Array  # of the points
    size: Array  # how many of them differ
    widths: Array  # of the segments
    lengths: Array  # by which they are spaced
    tails: Array
    closed: Array  # tails and gaps
    segment_of: Array  # for each past solve, the segment that it went into, or −1
    n_places: int

    @classmethod
    def through(cls, points: Array, valid: Array, tried: Array, rules: Rules) -> "Curve":
        """`tried` has, for each past solve, the two ends of the segment that it was to fill."""
        xp = namespace(points)
        inner = _inner_ends_of_tails(points, valid, rules.accuracy)
        ends = xp.where(valid[:, None], points, -np.inf).max(axis=0)
        valid = valid & ~((points > inner) & (points < ends)).any(axis=1)
        order, size = _in_order(points[:, 0] - points[:, 1], valid)

        sides = xp.stack([points[order[:-1]], points[order[1:]]], axis=1)
        across = abs(sides[:, 1] - sides[:, 0])
        widths, tails = xp.hypot(*across.T), (sides.min(axis=1) >= inner).any(axis=1)

        along = sides[:, 1, 0] - sides[:, 1, 1]
        around = xp.searchsorted(along[:-1], (tried[..., 0] - tried[..., 1]).mean(axis=1))
        same = abs(sides[around] - tried).max(axis=(1, 2)) < rules.slack * widths[around]
        closed = tails | (sums(around, same.astype(points.dtype), len(widths)) >= rules.tries)
        lengths = _lengths(widths, across, closed, rules.corner)
        segment_of = xp.where(same, around, -1)
        return cls(order, size, widths, lengths, tails, closed, segment_of, rules.n_places)

    def pairs(self, segments: Array) -> Array:
        return namespace(self).stack([self.order[segments], self.order[segments + 1]], axis=-1)

    def step(self, closed: Array) -> tuple[Array, Array]:
        """The distance between places, and which of these segments are longer. Those are skipped
        in one step each."""
        xp = namespace(self)
        skipped = xp.zeros_like(closed)
        for remaining in reversed(range(_GAP_PASSES + 1)):
            steps = xp.maximum(self.n_places - 1 - skipped.sum(), 1).astype(self.lengths.dtype)
            step = xp.where(skipped, 0, self.lengths).sum() / steps
            skipped = skipped | (closed & (self.lengths > step)) if remaining else skipped
        return step, skipped

    def places(self) -> tuple[Array, Array, Array]:
        """For each place its segment and how far along that it lies; and their step. Each piece of
        the front has a place at both its ends, unless it is too short for two."""
        xp, (step, skipped) = namespace(self), self.step(self.closed)
        arc = divided(xp.pad(xp.where(skipped, 0, self.lengths).cumsum(), (1, 0)), step)
        first, last = xp.append(True, skipped), xp.append(skipped, True)
        begin = running_max(xp.where(first, arc, 0))
        end = -running_max(xp.where(last, -arc, -np.inf)[::-1])[::-1]
        # The rank of the place at each point, which is a whole number at the ends of a piece.
        ranks = xp.round(begin) + (first.cumsum() - 1).astype(arc.dtype)
        ranks += divided(arc - begin, end - begin) * (xp.round(end) - xp.round(begin))

        wanted = xp.arange(self.n_places, dtype=arc.dtype)
        wanted = xp.where((wanted == self.n_places - 1) & (wanted > 0), np.inf, wanted)
        segments = xp.searchsorted(ranks[1:-1], wanted)
        segments = xp.minimum(segments, xp.maximum(self.size - 2, 0))
        width = ranks[segments + 1] - ranks[segments]
        shares = xp.clip(divided(wanted - ranks[segments], width), 0, 1)
        return segments, xp.where(wanted == np.inf, 1, shares), step

    def pick(self, segments: Array, shares: Array) -> tuple[Array, Array]:
        """A different point for each place, as near to it as can be, and which places have one."""
        xp, ranks = namespace(self), np.arange(self.n_places)
        spare = running_max(segments + (shares > 0.5) - ranks)
        positions = ranks + xp.clip(spare, 0, xp.maximum(self.size - self.n_places, 0))
        return self.order[xp.minimum(positions, len(self.order) - 1)], ranks < self.size


def _in_order(along: Array, valid: Array) -> tuple[Array, Array]:
    """The valid points in order, without those that are next to another, and their number."""
    xp, ranks = namespace(along), np.arange(len(along))
    order, last = xp.argsort(xp.where(valid, along, np.inf)), valid.sum() - 1
    along = along[order]
    apart = xp.append(True, xp.diff(xp.round(along / _TWINS)) > 0) & (along[last] - along > _TWINS)
    kept = xp.where(ranks == last, True, apart & (ranks < last))
    return order[compacted(kept, ranks)], kept.sum()


def _inner_ends_of_tails(points: Array, valid: Array, accuracy: float) -> Array:
    """For each objective, the value above which the other gains next to nothing over a long way."""
    xp = namespace(points)

    def inner(gains: Array) -> Array:
        found = xp.where(valid[:, None] & (points <= gains)[:, ::-1], points, np.inf).min(axis=0)
        return xp.where(found < 1 - _LONG_TAIL, found, np.inf)

    # One tail may be nearly all of the range by which the other is judged.
    return inner(xp.minimum(accuracy, _SLIGHT * inner(accuracy)))


def _lengths(widths: Array, across: Array, closed: Array, most: float) -> Array:
    """Even steps would pass over the corner of an L, where all its good compromises lie. So the
    more a curve hugs the axes, the more of its length goes by the root of each segment's box, which
    is the spacing that maximizes hypervolume (Auger, Bader, Brockhoff and Zitzler, FOGA 2009)."""
    xp, roots = namespace(widths), across.prod(axis=1) ** 0.5
    length, root = (xp.where(closed, 0, part).sum() for part in (widths, roots))
    share = most * xp.maximum(1 - 2 * divided(root, length), 0) * (root > 0)
    return xp.where(closed, widths, (1 - share) * widths + share * length * divided(roots, root))
