"""The ZDT and DTLZ suites, which are defined on a box only.

Zitzler, Deb and Thiele, Evol. Comput. 8(2), 2000; Deb, Thiele, Laumanns and Zitzler, 2005.
"""

import math

import jax.numpy as jnp
from jax import Array


def _distance(x: Array) -> Array:
    return 1 + 9 * jnp.mean(x)


def zdt1(x: Array) -> Array:
    g = _distance(x[1:])
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt2(x: Array) -> Array:
    g = _distance(x[1:])
    return jnp.stack([x[0], g - x[0] ** 2 / g])


def zdt3(x: Array) -> Array:
    g = _distance(x[1:])
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g) - x[0] * jnp.sin(10 * math.pi * x[0])])


def zdt4(x: Array) -> Array:
    g = 1 + jnp.sum(10 + x[1:] ** 2 - 10 * jnp.cos(4 * math.pi * x[1:]))
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt6(x: Array) -> Array:
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * math.pi * x[0]) ** 6
    g = 1 + 9 * jnp.mean(x[1:]) ** 0.25
    return jnp.stack([first, g - first**2 / g])


def _shape(kept: Array, shed: Array) -> Array:
    """Objective j is the product of the first m − j of `kept`, times the next of `shed`."""
    values, product = [], jnp.ones_like(kept[0])
    for k in range(len(kept)):
        values.append(product * shed[k])
        product = product * kept[k]
    return jnp.stack([product, *reversed(values)])


def dtlz1(x: Array, m: int) -> Array:
    position, rest = x[: m - 1], x[m - 1 :] - 0.5
    g = 100 * jnp.sum(1 + rest**2 - jnp.cos(20 * math.pi * rest))
    return (1 + g) / 2 * _shape(position, 1 - position)


def dtlz2(x: Array, m: int) -> Array:
    angles = math.pi / 2 * x[: m - 1]
    return (1 + jnp.sum((x[m - 1 :] - 0.5) ** 2)) * _shape(jnp.cos(angles), jnp.sin(angles))


def dtlz7(x: Array, m: int) -> Array:
    position = x[: m - 1]
    ripples = jnp.sum(position * (1 + jnp.sin(3 * math.pi * position)))
    return jnp.append(position, m * (1 + _distance(x[m - 1 :])) - ripples)
