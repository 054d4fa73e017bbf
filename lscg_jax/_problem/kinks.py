"""Finding the kinks in a traced function, and rounding them off over a given width.

Each rounded function equals the exact one beyond that width, or all but so for a maximum over an
axis. Within it, its slope is a convex combination of the slopes on the kink's sides. A width of
zero gives the exact function.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from lscg_jax._runtime import xla

# For each kink's place in a jaxpr, None; and for a loop or a branch, a plan for each body.
Plan = dict[int, Any]

_KINKS = ("abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sqrt")
_CALLS = ("jit", "closed_call", "remat2")
_SUMS = ("reduce_sum", "add", "div", "convert_element_type", "squeeze", "broadcast_in_dim", "real")


def rounded(fun: Callable[[Array], Any], x: Array) -> Callable[[Array, Array], Any] | None:
    """`fun` as a function of x and a width. None if its first output has no kinks in x."""
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(x)
    if not any(map(_may_kink, xla.equations(closed.jaxpr))):
        return None
    try:
        flat = jax.make_jaxpr(lambda x: _run(closed, [x], {}, None))(x)
    except (TypeError, ValueError, NotImplementedError):
        return None  # a program that cannot be rebuilt is solved as it is
    plan = _plan(flat, [True], [k == 0 for k in range(len(flat.jaxpr.outvars))])
    tree = jax.tree.structure(shapes)
    if not plan:
        return None
    return lambda x, width: jax.tree.unflatten(tree, _run(flat, [x], plan, width))


def _may_kink(equation: Any) -> bool:
    return equation.primitive.name in _KINKS and _is_float(equation.outvars[0])


def _is_float(var: Any) -> bool:
    return bool(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.inexact))


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _plan(closed: Any, varying_inputs: list[bool], wanted_outputs: list[bool]) -> Plan:
    """The kinks through which a derivative flows from those inputs to those outputs."""
    jaxpr = _open(closed)
    varying = {var for var, flag in zip(jaxpr.invars, varying_inputs, strict=True) if flag}
    makers: dict[Any, Any] = {}
    for equation in jaxpr.eqns:
        makers |= dict.fromkeys(equation.outvars, equation)
        if equation.primitive.name != "stop_gradient" and varying & {*_variables(equation.invars)}:
            varying.update(filter(_is_float, equation.outvars))

    outputs = [var for var, flag in zip(jaxpr.outvars, wanted_outputs, strict=True) if flag]
    users: dict[Any, list[Any]] = {var: [None] for var in _variables(outputs)}
    plan: Plan = {}
    for place, equation in reversed(list(enumerate(jaxpr.eqns))):
        if not any(var in users and var in varying for var in equation.outvars):
            continue
        for var in _variables(equation.invars):
            users.setdefault(var, []).append(equation)
        if _may_kink(equation) and _is_kink(equation, users[equation.outvars[0]], makers):
            plan[place] = None
        flags = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        bodies = [
            _plan(body, inputs, [True] * len(_open(body).outvars))
            for body, inputs in _bodies(equation, flags)
        ]
        if any(bodies):
            plan[place] = bodies
    return plan


def _is_kink(equation: Any, users: list[Any], makers: dict[Any, Any]) -> bool:
    name = equation.primitive.name
    if name == "sqrt" and not _is_sum_of_squares(equation.invars[0], makers):
        return False
    at_zero = name in ("abs", "sqrt") or (
        name in ("max", "min") and any(getattr(atom, "val", 1) == 0 for atom in equation.invars)
    )
    # The square of a kink at zero is smooth, and its logarithm has a pole there.
    return not at_zero or not all(
        user is not None and (_is_power(user) or user.primitive.name == "log") for user in users
    )


def _is_power(equation: Any) -> bool:
    name, inputs = equation.primitive.name, equation.invars
    if name in ("pow", "integer_pow"):
        return bool(equation.params.get("y", getattr(inputs[-1], "val", 0)) >= 2)
    return name == "square" or (name == "mul" and inputs[0] is inputs[1])


def _is_sum_of_squares(atom: Any, makers: dict[Any, Any]) -> bool:
    """As under the root of a norm. A product of vectors is taken for a quadratic form."""
    maker = None if isinstance(atom, Literal) else makers.get(atom)
    if maker is None:
        return False
    if _is_power(maker) or maker.primitive.name == "dot_general":
        return True
    if maker.primitive.name == "mul":
        return any(_is_sum_of_squares(factor, makers) for factor in maker.invars)
    if maker.primitive.name == "select_n":  # as where `jnp.std` guards against having no data
        return any(_is_sum_of_squares(case, makers) for case in maker.invars[1:])
    terms = maker.invars if maker.primitive.name == "add" else maker.invars[:1]
    return maker.primitive.name in _SUMS and all(_is_sum_of_squares(t, makers) for t in terms)


def _scan_sizes(equation: Any) -> tuple[int, int]:
    """How many inputs are constants, and how many are carried."""
    body = _open(equation.params["jaxpr"])

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.outvars)
    return unstacked(equation.invars, body.invars) - carried, carried


def _bodies(equation: Any, varying: list[bool]) -> list[tuple[Any, list[bool]]]:
    """The bodies of a loop or a branch, and which of their inputs may vary."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return [(branch, varying[1:]) for branch in params["branches"]]
    if name == "scan":
        fixed, carried = _scan_sizes(equation)
        return [(params["jaxpr"], varying[:fixed] + [True] * carried + varying[fixed + carried :])]
    if name == "while":
        consts = varying[params["cond_nconsts"] :][: params["body_nconsts"]]
        return [(params["body_jaxpr"], consts + [True] * len(equation.outvars))]
    return []


def _run(closed: Any, inputs: list[Any], plan: Plan, width: Any) -> list[Any]:
    """Evaluate a jaxpr with its calls inlined, and with the kinks of the plan rounded."""
    jaxpr = _open(closed)
    known = dict(zip(jaxpr.constvars, getattr(closed, "consts", []), strict=True))
    known |= dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for place, equation in enumerate(jaxpr.eqns):
        name, args = equation.primitive.name, read(equation.invars)
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if place in plan and plan[place] is None:
            real = jnp.asarray(width, equation.outvars[0].aval.dtype)
            results = [_ROUNDED[name](real, *args, **equation.params)]
        elif name == "jit" and equation.params["name"] == "hypot":
            results = [jnp.sqrt(args[0] ** 2 + args[1] ** 2)]
        elif name in _CALLS or (name == "custom_jvp_call" and _only_clips(inner)):
            results = _run(inner, args, {}, width) if width is None else xla.bind(equation, args)
        elif place in plan or (width is None and name in ("cond", "scan", "while")):
            results = _control(equation, args, plan.get(place), width)
        else:
            results = xla.bind(equation, args)
        known |= dict(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _only_clips(jaxpr: Any) -> bool:
    """As `relu` does. Any other function with its own derivative rule is left as it is."""
    names = {equation.primitive.name for equation in xla.equations(_open(jaxpr))}
    return names <= {"jit", "max", "min", "convert_element_type"}


def _control(equation: Any, args: list[Any], plans: list[Plan] | None, width: Any) -> list[Any]:
    params, plans = equation.params, plans or [{}] * len(equation.params.get("branches", [0]))
    if equation.primitive.name == "cond":
        branches = [
            lambda *args, branch=branch, plan=plan: _run(branch, [*args], plan, width)
            for branch, plan in zip(params["branches"], plans, strict=True)
        ]
        return list(lax.switch(args[0], branches, *args[1:]))
    if equation.primitive.name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: _run(params["cond_jaxpr"], args[:first] + carry, {}, width)[0],
            lambda carry: _run(params["body_jaxpr"], args[first:second] + carry, plans[0], width),
            args[second:],
        )
    fixed, carried = _scan_sizes(equation)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(params["jaxpr"], args[:fixed] + carry + rows, plans[0], width)
        return results[:carried], results[carried:]

    start, rows = args[fixed : fixed + carried], args[fixed + carried :]
    carry, stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
    return carry + stacked


def _huber(width: Array, inside: Array, square: Array, exact: Array) -> Array:
    width = jnp.where(width > 0, width, 1)
    return jnp.where(inside, square / (2 * width) + width / 2, exact)


def _abs(width: Array, u: Array) -> Array:
    inside = jnp.abs(u) < width
    near = jnp.where(inside, u, 0)
    return _huber(width, inside, jnp.real(near * jnp.conj(near)), jnp.abs(jnp.where(inside, 1, u)))


def _sqrt(width: Array, square: Array, **_: Any) -> Array:
    inside = (square < width**2) & (width > 0)
    return _huber(width, inside, square, jnp.sqrt(jnp.where(inside, 1, square)))


def _max(width: Array, a: Array, b: Array) -> Array:
    inside = jnp.abs(a - b) < width
    gap = jnp.where(inside, a - b, 0)
    return jnp.where(inside, (a + b + _huber(width, inside, gap**2, gap)) / 2, jnp.maximum(a, b))


def _min(width: Array, a: Array, b: Array) -> Array:
    return -_max(width, -a, -b)


def _reduce_max(width: Array, u: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    top = lax.stop_gradient(jnp.max(u, axes, keepdims=True))
    heat = jnp.where(width > 0, width, 1) / 8
    near = (u - top > -8 * width) | (u == top)
    terms = jnp.where(near, jnp.exp(jnp.where(near & jnp.isfinite(u), u - top, 0) / heat), 0)
    soft = top.squeeze(axes) + heat * jnp.log(jnp.sum(terms, axes))
    return jnp.where(width > 0, soft, jnp.max(u, axes))


_ROUNDED: dict[str, Callable[..., Array]] = {
    "abs": _abs,
    "sqrt": _sqrt,
    "max": _max,
    "min": _min,
    "clamp": lambda width, low, u, high: _min(width, _max(width, u, low), high),
    "reduce_max": _reduce_max,
    "reduce_min": lambda width, u, **params: -_reduce_max(width, -u, **params),
}
