"""Whether a traced front is complete and, if not, what is unconfirmed."""

from collections import Counter

import numpy as np

from lscg_jax.front import _noise
from lscg_jax.front._corrector import Corrector
from lscg_jax.front._solves import Solves
from lscg_jax.front._tracing import Tracer
from lscg_jax.result import Status, precision_advice

# In a complete front, this share of the points may miss the accuracy: by at most this factor, or
# where round-off hides by how much.
_UNCONFIRMED, _NEARLY = 0.1, 3
_ADVICE = {
    Status.MAX_ITER: "Raise `max_iter`, or go on with `resume=`. `worst` cuts off an endless tail.",
    Status.LINE_SEARCH_FAILED: "Check that `fun` is smooth there, or compute it more accurately.",
    Status.NON_FINITE: "Give `bounds` or `starts` within which `fun` and its slopes are finite.",
    Status.UNBOUNDED: "Give `bounds`, or check the signs and `maximize`.",
    Status.INFEASIBLE: "Check that the constraints can be met, or give feasible `starts`.",
    Status.PRECISION_LIMIT: "Raise `tol`, or check `fun` for noise and kinks.",
}
_LOCAL = (
    "There are many local fronts. With so many variables, a better one is likely to be "
    "left. Give `starts` that you trust, or `scout=False` if this one will do."
)
_UNDEFINED = (
    "Solves stopped where `fun` ceases to be finite, and cannot follow that edge. Give it as "
    "`bounds` or as a constraint."
)


def verdict(
    corrector: Corrector, tracer: Tracer, picked: np.ndarray, stop: tuple[str, str] | None
) -> tuple[str, str]:
    """The status and the message. `stop` has those of what ended the tracing early."""
    archive, points = tracer.archive, tracer.archive.points
    if not len(archive):
        outcomes = list(corrector.statuses.elements()) or [Status.NON_FINITE]
        if corrector.misses_worst:
            return (
                "no_solution",
                "No point was found within `worst`. Ease it; `attempt` came closest.",
            )
        if stop is not None:
            return "no_solution", f"No point was found yet. {stop[1]}"
        return (
            "no_solution",
            f"No point was found: {_ended(outcomes)}. {_advice(outcomes, points.fun.dtype)}",
        )

    unconfirmed, outcomes = [], []
    for end in tracer.ends.unconfirmed():
        status = Status(tracer.ends.status[end])
        how = f"its solve ended in {status.name}"
        if status == Status.RUNNING:
            how = "no solve was made for it"
        if status == Status.CONVERGED:
            how, status = "solves toward it converge at different points", Status.PRECISION_LIMIT
        unconfirmed.append(
            f"The end with the best {_name(corrector.solves, end)} is unconfirmed: {how}."
        )
        outcomes.append(status)
    segments = tracer.body.unconfirmed() if archive.k > 1 and len(archive) > 1 else []
    for pair, ended in segments[:2]:
        unconfirmed.append(f"The front is unconfirmed {_where(points.fun[pair])}: {_ended(ended)}.")
        outcomes.extend(ended)
    if len(segments) > 2:
        unconfirmed.append(f"So are {len(segments) - 2} more.")

    loose = picked[~archive.are_accurate(points)[picked]]
    note = f"{len(loose)} of the {len(picked)} points are not known to be within the accuracy"
    errors, by_round_off = (
        archive.errors(points)[loose],
        points.status[loose] == Status.PRECISION_LIMIT,
    )
    near = np.where(np.isnan(errors), by_round_off, errors <= _NEARLY * archive.wanted.accuracy)
    if len(loose) > _UNCONFIRMED * len(picked) or not near.all():
        unconfirmed.append(f"{note}, {_where(points.fun[loose])}: {_ended(points.status[loose])}.")
        outcomes.extend(points.status[loose])
    if stop is not None:
        return stop[0], " ".join([stop[1], *unconfirmed])
    if unconfirmed:
        failed = points.x[~archive.are_accurate(points)]
        undefined = _noise.borders_on_undefined(corrector.evaluate, failed, archive.eps)
        return "partial", " ".join(
            [*unconfirmed, _UNDEFINED if undefined else _advice(outcomes, points.fun.dtype)]
        )
    if tracer.search is not None and tracer.search.is_outmatched:
        return "partial", _LOCAL
    whole = "Each end was reached, each gap is real, and the global search found nothing better."
    if tracer.search is None:
        whole = "Each end was reached, and each gap is real. No other front was looked for."
    elif tracer.search.has_seen_local_fronts:
        whole = (
            "The ends are the best that were found, and each gap is real. There are local "
            "fronts, so another `key` may find a better one."
        )
    return "complete", f"{whole} {note}." if len(loose) else whole


def _name(solves: Solves, row: int) -> str:
    used, names = np.flatnonzero(solves.order.dual[row]), solves.traits.names
    if len(used) > 1:
        return f"{_values(solves.order.dual[row])}·F"
    return f"f{used[0] + 1}" if names is None else repr(names[used[0]])


def _values(values: np.ndarray) -> str:
    return f"({', '.join(f'{value:.4g}' for value in values)})"


def _where(rows: np.ndarray) -> str:
    first, last = _values(rows[0]), _values(rows[-1])
    return f"near {first}" if first == last else f"from {first} to {last}"


def _ended(outcomes: "np.ndarray | list[Status]") -> str:
    counts = Counter(Status(code) for code in outcomes).most_common()
    if not counts:
        return "no solve has been made for it, as new points kept moving its sides"
    return "solves ended in " + ", ".join(f"{status.name} ({count})" for status, count in counts)


def _advice(outcomes: list[Status], dtype: np.dtype) -> str:
    common = Counter(Status(code) for code in outcomes if code in _ADVICE).most_common(1)
    if not common:
        return "Go on with `resume=`, or try another `key`."
    return _ADVICE[common[0][0]] + precision_advice(common[0][0], dtype)
