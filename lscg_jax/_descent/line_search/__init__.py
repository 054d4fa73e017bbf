"""Line searches. Each proposes and judges trials; the solver evaluates them."""

from lscg_jax._descent.line_search.armijo import Backtracking, LargestBacktracking, PaperArmijo
from lscg_jax._descent.line_search.base import Line, LineSearch, Trial
from lscg_jax._descent.line_search.scouting import ScoutingWolfe
from lscg_jax._descent.line_search.wolfe import Wolfe

__all__ = [
    "Backtracking",
    "LargestBacktracking",
    "Line",
    "LineSearch",
    "PaperArmijo",
    "ScoutingWolfe",
    "Trial",
    "Wolfe",
]
