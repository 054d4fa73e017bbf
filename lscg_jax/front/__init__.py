"""Tracing a whole, evenly covered Pareto front."""

from lscg_jax.front._call import Front, knee, pareto_front

__all__ = ["Front", "knee", "pareto_front"]
