"""The loops that drive an engine; batches, devices and caches; the experimental JAX calls."""
