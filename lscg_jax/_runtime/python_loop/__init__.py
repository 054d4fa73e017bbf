"""The Python loop, for eager calls on a CPU: Python passes each query and answer between programs.

Only the user's values and derivatives are compiled for a new function. The engine's programs depend
on sizes and options alone, so they are shared, and kept on disk.
"""

from lscg_jax._runtime.python_loop.loop import Loop, is_possible, prepared, should_compile

__all__ = ["Loop", "is_possible", "prepared", "should_compile"]
