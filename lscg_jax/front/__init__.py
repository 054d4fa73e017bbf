"""Tracing a whole, evenly covered Pareto front."""

from lscg_jax.front._call import pareto_front
from lscg_jax.front._front import Front
from lscg_jax.front._knee import knee
from lscg_jax.front._sweep import sweep_front

__all__ = ["Front", "knee", "pareto_front", "sweep_front"]
