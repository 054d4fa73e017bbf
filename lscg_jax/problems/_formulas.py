"""The objectives of the paper's Table 1, in the forms that its authors use.

Some differ from their first source, by a sign where that maximizes, or by a dropped term or
constraint. Indices i start at 1.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array


def _indices(x: Array) -> np.ndarray:
    return np.arange(1, len(x) + 1, dtype=x.dtype)


def _square(x: Array) -> Array:
    return jnp.sum(x * x)


def _bump(x: Array, k: float, p: float, q: float) -> Array:
    return jnp.exp(-k * ((x[0] - p) ** 2 + (x[1] - q) ** 2))


def ap1(x: Array) -> Array:
    quartic = ((x[0] - 1) ** 4 + 2 * (x[1] - 2) ** 4) / 4
    decay = (jnp.exp(-x[0]) + 2 * jnp.exp(-x[1])) / 6
    return jnp.stack([quartic, jnp.exp(jnp.mean(x)) + _square(x), decay])


def ap2(x: Array) -> Array:
    return jnp.stack([x[0] ** 2 - 4, (x[0] - 1) ** 2])


def ap3(x: Array) -> Array:
    quartic = ((x[0] - 1) ** 4 + 2 * (x[1] - 2) ** 4) / 4
    return jnp.stack([quartic, (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2])


def dd1(x: Array) -> Array:
    return jnp.stack([_square(x), 3 * x[0] + 2 * x[1] - x[2] / 3 + 0.01 * (x[3] - x[4]) ** 3])


def dgo1(x: Array) -> Array:
    return jnp.stack([jnp.sin(x[0]), jnp.sin(x[0] + 0.7)])


def far1(x: Array) -> Array:
    first = -2 * _bump(x, 15, 0.1, 0) - _bump(x, 20, 0.6, 0.6) + _bump(x, 20, -0.6, 0.6)
    first += _bump(x, 20, 0.6, -0.6) + _bump(x, 20, -0.6, -0.6)
    second = 2 * _bump(x, 20, 0, 0) + _bump(x, 20, 0.4, 0.6) - _bump(x, 20, -0.5, 0.7)
    second += _bump(x, 20, -0.4, -0.8) - _bump(x, 20, 0.5, -0.7)
    return jnp.stack([first, second])


def fds(x: Array) -> Array:
    """With n = 3 this is also AP4."""
    n, i = len(x), _indices(x)
    quartic = jnp.sum(i * (x - i) ** 4) / n**2
    decay = jnp.sum(i * (n - i + 1) * jnp.exp(-x)) / (n * (n + 1))
    return jnp.stack([quartic, jnp.exp(jnp.mean(x)) + _square(x), decay])


def ff1(x: Array) -> Array:
    return jnp.stack([1 - _bump(x, 1, 1, -1), 1 - _bump(x, 1, -1, 1)])


def hil1(x: Array) -> Array:
    turn = 2 * math.pi * x
    angle = math.pi / 180 * (45 + 40 * jnp.sin(turn[0]) + 25 * jnp.sin(turn[1]))
    radius = 1 + jnp.cos(turn[0]) / 2
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)])


def jos1(x: Array) -> Array:
    return jnp.stack([jnp.mean(x**2), jnp.mean((x - 2) ** 2)])


def kw2(x: Array) -> Array:
    a, b, centre = x[0], x[1], _bump(x, 1, 0, 0)
    first = -3 * (1 - a) ** 2 * _bump(x, 1, 0, -1) + 10 * (a / 5 - a**3 - b**5) * centre
    second = -3 * (1 + b) ** 2 * _bump(x, 1, 1, 0) + 10 * (-b / 5 + b**3 + a**5) * centre
    return jnp.stack(
        [first + 3 * _bump(x, 1, -2, 0) - (2 * a + b) / 2, second + 3 * _bump(x, 1, 0, 2)]
    )


def lov1(x: Array) -> Array:
    second = 0.99 * (x[0] - 3) ** 2 + 1.03 * (x[1] - 2.5) ** 2
    return jnp.stack([1.05 * x[0] ** 2 + 0.98 * x[1] ** 2, second])


def lov3(x: Array) -> Array:
    return jnp.stack([_square(x), (x[0] - 6) ** 2 - (x[1] + 0.3) ** 2])


def lov4(x: Array) -> Array:
    first = _square(x) + 4 * (_bump(x, 1, -2, 0) + _bump(x, 1, 2, 0))
    return jnp.stack([first, (x[0] - 6) ** 2 + (x[1] + 0.5) ** 2])


def lov5(x: Array) -> Array:
    def hill(a: Array, b: Array, c: Array, s: float) -> Array:
        form = -(a**2) - b**2 - 1.01 * c**2 + 2 * (-0.03 * a * b + 0.011 * a * c + 0.07 * b * c)
        return math.sqrt(2 * math.pi / s) * jnp.exp(form / s**2)

    height = hill(x[0], x[1] - 0.15, x[2], 0.35) + hill(x[0], x[1] + 1.1, x[2] / 2, 3)
    return -jnp.stack([height + x[0], height - x[0]]) / math.sqrt(2)


def mgh16(x: Array, m: int) -> Array:
    t = np.arange(1, m + 1, dtype=x.dtype) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def mgh26(x: Array) -> Array:
    return (len(x) - jnp.sum(jnp.cos(x)) + _indices(x) * (1 - jnp.cos(x)) - jnp.sin(x)) ** 2


def mgh33(x: Array) -> Array:
    return (_indices(x) * jnp.sum(_indices(x) * x) - 1) ** 2


def mlf2(x: Array) -> Array:
    def himmelblau(z: Array) -> Array:
        return ((z[0] ** 2 + z[1] - 11) ** 2 + (z[0] + z[1] ** 2 - 7) ** 2) / 200 - 5

    return jnp.stack([himmelblau(x), himmelblau(2 * x)])


def mmr1(x: Array) -> Array:
    """Unbounded past the pole at x₁ = 0."""
    wells = 0.8 * jnp.exp(-(((x[1] - 0.6) / 0.4) ** 2)) + jnp.exp(-(((x[1] - 0.2) / 0.04) ** 2))
    return jnp.stack([x[0], (2 - wells) / x[0]])


def mop2(x: Array) -> Array:
    shift = 1 / math.sqrt(len(x))
    return jnp.stack([1 - jnp.exp(-_square(x - shift)), 1 - jnp.exp(-_square(x + shift))])


def mop3(x: Array) -> Array:
    sin_p, cos_p = jnp.sin(x[0]) - math.sin(1), jnp.cos(x[0]) - math.cos(1)
    sin_q, cos_q = jnp.sin(x[1]) - math.sin(2), jnp.cos(x[1]) - math.cos(2)
    first = 0.5 * sin_p - 2 * cos_p + sin_q - 1.5 * cos_q
    second = 1.5 * sin_p - cos_p + 2 * sin_q - 0.5 * cos_q
    return jnp.stack([1 + first**2 + second**2, (x[0] + 3) ** 2 + (x[1] + 1) ** 2])


def mop5(x: Array) -> Array:
    r = _square(x)
    second = (3 * x[0] - 2 * x[1] + 4) ** 2 / 8 + (x[0] - x[1] + 1) ** 2 / 27 + 15
    return jnp.stack([r / 2 + jnp.sin(r), second, 1 / (r + 1) - 1.1 * jnp.exp(-r)])


def mop7(x: Array) -> Array:
    a, b = x[0], x[1]
    first = (a - 2) ** 2 / 2 + (b + 1) ** 2 / 13 + 3
    second = (a + b - 3) ** 2 / 36 + (b - a + 2) ** 2 / 8 - 17
    return jnp.stack([first, second, (a + 2 * b - 1) ** 2 / 175 + (2 * b - a) ** 2 / 17 - 13])


def pnr(x: Array) -> Array:
    a, b = x[0], x[1]
    return jnp.stack([a**4 + b**4 - a**2 + b**2 - 10 * a * b + 20, _square(x)])


def qv1(x: Array) -> Array:
    def rastrigin(z: Array) -> Array:
        return jnp.mean(z**2 - 10 * jnp.cos(2 * math.pi * z) + 10) ** 0.25

    return jnp.stack([rastrigin(x), rastrigin(x - 1.5)])


def sk1(x: Array) -> Array:
    a = x[0]
    first = a**4 + 3 * a**3 - 10 * a**2 - 10 * a - 10
    return jnp.stack([first, a**4 / 2 - 2 * a**3 - 10 * a**2 + 10 * a - 5])


def sk2(x: Array) -> Array:
    first = _square(x - np.array([2, -3, 5, 4], x.dtype)) - 5
    return jnp.stack([first, -jnp.sum(jnp.sin(x)) / (1 + _square(x) / 100)])


def slcdt1(x: Array) -> Array:
    p, q = x[0] + x[1], x[0] - x[1]
    common = (jnp.sqrt(1 + p**2) + jnp.sqrt(1 + q**2)) / 2 + 0.85 * jnp.exp(-(p**2))
    return jnp.stack([common + q / 2, common - q / 2])


def slcdt2(x: Array) -> Array:
    ones = np.ones(len(x), x.dtype)
    squares = (x[None] - np.stack([ones, -ones, -np.cumprod(-ones)])) ** 2
    return jnp.sum(jnp.where(np.eye(3, len(x), dtype=bool), squares**2, squares), axis=1)


def sp1(x: Array) -> Array:
    coupling = (x[0] - x[1]) ** 2
    return jnp.stack([(x[0] - 1) ** 2 + coupling, (x[1] - 3) ** 2 + coupling])


def ssfyy2(x: Array) -> Array:
    return jnp.stack([10 + x[0] ** 2 - 10 * jnp.cos(math.pi * x[0] / 2), (x[0] - 4) ** 2])


def toi4(x: Array) -> Array:
    second = ((x[0] - x[1]) ** 2 + (x[2] - x[3]) ** 2) / 2 + 1
    return jnp.stack([x[0] ** 2 + x[1] ** 2 + 1, second])


def toi8(x: Array) -> Array:
    rest = _indices(x)[1:] * (2 * x[:-1] - x[1:]) ** 2
    return jnp.concatenate([(2 * x[:1] - 1) ** 2, rest])


def toi9(x: Array) -> Array:
    i = _indices(x)[1:]
    rest = i * (2 * x[:-1] - x[1:]) ** 2 - (i - 1) * x[:-1] ** 2 + i * (i < len(x)) * x[1:] ** 2
    return jnp.concatenate([(2 * x[:1] - 1) ** 2 + x[1:2] ** 2, rest])


def toi10(x: Array) -> Array:
    return 100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2


def vu1(x: Array) -> Array:
    return jnp.stack([1 / (_square(x) + 1), x[0] ** 2 + 3 * x[1] ** 2 + 1])
