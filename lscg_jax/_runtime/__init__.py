"""Batches, cores, devices, caches, and the experimental calls to JAX."""
