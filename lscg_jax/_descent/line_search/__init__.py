"""Line searches. Each proposes and judges trials; the solver evaluates them."""

from lscg_jax._descent.line_search.armijo import Backtracking, LargestBacktracking, PaperArmijo
from lscg_jax._descent.line_search.interpolating import InterpolatingWolfe
from lscg_jax._descent.line_search.line import Line, LineSearch, Trial
from lscg_jax._descent.line_search.scouting import ScoutingWolfe
from lscg_jax._descent.line_search.wolfe import Wolfe

__all__ = [
    "Backtracking",
    "InterpolatingWolfe",
    "LargestBacktracking",
    "Line",
    "LineSearch",
    "PaperArmijo",
    "ScoutingWolfe",
    "Trial",
    "Wolfe",
]
