"""A factory for each method, and the methods' names."""

import math
import numbers
from collections.abc import Callable

from lscg_jax._descent.line_search import (
    Backtracking,
    LargestBacktracking,
    PaperArmijo,
    ScoutingWolfe,
    Wolfe,
)
from lscg_jax._descent.line_search.line import check_between
from lscg_jax._descent.method import Method
from lscg_jax.methods import _betas as betas
from lscg_jax.methods._conjugate import Beta, Conjugate
from lscg_jax.methods._quasi_newton import Lbfgs
from lscg_jax.methods._spectral import BarzilaiBorwein


def conjugate_gradient(
    beta: Beta,
    line_search: str | Wolfe = "wolfe",
    *,
    c: float = 0.4,
    refine: bool = True,
    name: str | None = None,
) -> Method:
    """A conjugate gradient method with your own β: d = d_SD + β·d₋, equation (9).

    Args:
        beta: a function from `Slopes` to a scalar, in JAX. Where it is not finite, β = 0.
        line_search: "wolfe", "strong-wolfe", "armijo" (that of Algorithm 3), or a `Wolfe`.
        c: every direction has sufficient descent, D(x, d) ≤ c·D(x, d_SD), equation (5).
        refine: what to do when a direction lacks it. If true, continue the last line search
            (Remark 1(iv)); if false, or if a Wolfe search does not get there, restart from d_SD.
        name: the method's name in a study. By default, that of `beta`.

    Example:
        >>> def half_ls(s):
        ...     gain = s.previous_slope(s.steepest) - s.slope(s.steepest)
        ...     return 0.5 * gain / -s.previous_slope(s.previous_direction)
        >>> conjugate_gradient(half_ls, "strong-wolfe").name
        'half_ls'
    """
    if not callable(beta):
        raise TypeError(f"`beta` got {beta!r}; give a function from Slopes to a scalar.")
    check_between("c", c, 0, 1)
    searches = {"wolfe": Wolfe(), "strong-wolfe": Wolfe(strong=True), "armijo": PaperArmijo(c=c)}
    search = searches.get(line_search) if isinstance(line_search, str) else line_search
    if not isinstance(search, Wolfe | PaperArmijo):
        raise ValueError(
            f"`line_search` got {line_search!r}; give a Wolfe or one of {[*searches]}."
        )
    name = name or getattr(beta, "__name__", None) or type(beta).__name__
    return Method(name, Conjugate(beta, c, refine), search)


def nonnegative_ls(*, rho: float = 1e-4, sigma: float = 0.1, c: float = 0.4) -> Method:
    """`ls+`, Algorithm 1: β = max(β^LS, 0), equation (10), with standard Wolfe steps.

    β^LS = (D(x₋, v) − D(x, v)) / −D(x₋, d₋), where v = d_SD(x). Each search is refined until the
    next direction has sufficient descent, equation (5).
    """
    beta = betas.Nonnegative(betas.liu_storey)
    return conjugate_gradient(beta, Wolfe(rho, sigma), c=c, name="ls+")


def modified_ls(
    t: float = 0.75,
    eta: float = 1e-2,
    *,
    rho: float = 1e-4,
    sigma: float = 0.1,
    first_step: float | None = None,
) -> Method:
    """`mls`, Algorithm 2: the β of equation (11), with strong Wolfe steps.

    It restarts from d_SD unless D(x, d) ≤ (1 − 1/(2t))·D(x, d_SD), equation (12).
    """
    check_between("t", t, 0.5, math.inf)
    check_between("eta", eta, 0, math.inf)
    search = Wolfe(rho, sigma, strong=True, first_step=first_step)
    beta = betas.ModifiedLiuStorey(t, eta)
    return conjugate_gradient(beta, search, c=1 - 1 / (2 * t), refine=False, name="mls")


def armijo_ls(
    *,
    nonnegative: bool = False,
    rho: float = 1e-4,
    c: float = 1e-2,
    mu: float = 0.75,
    initial_lipschitz: float = 1e-2,
    max_lipschitz: float = 1e4,
) -> Method:
    """`armijo-ls`, Algorithm 3: β^LS with the Armijo-type search of equations (14) to (17).

    With `nonnegative`, β is max(β^LS, 0): that is `armijo-ls+`. The last two arguments are the
    paper's L₀ and M̄.
    """
    search = PaperArmijo(rho, c, mu, initial_lipschitz, max_lipschitz)
    beta = betas.Nonnegative(betas.liu_storey) if nonnegative else betas.liu_storey
    return Method("armijo-ls+" if nonnegative else "armijo-ls", Conjugate(beta, c, True), search)


def steepest_descent(*, rho: float = 1e-4, sigma: float = 0.1) -> Method:
    """`sd`: β = 0, with standard Wolfe steps."""
    return conjugate_gradient(betas.zero, Wolfe(rho, sigma), refine=False, name="sd")


def polak_ribiere(*, rho: float = 1e-4, sigma: float = 0.1, c: float = 0.4) -> Method:
    """`prp+`, of Lucambio Pérez and Prudente (SIAM J. Optim. 28(3), 2018), like the next five."""
    beta = betas.Nonnegative(betas.polak_ribiere)
    return conjugate_gradient(beta, Wolfe(rho, sigma), c=c, name="prp+")


def hestenes_stiefel(*, rho: float = 1e-4, sigma: float = 0.1, c: float = 0.4) -> Method:
    """`hs+`, with refined standard Wolfe steps."""
    beta = betas.Nonnegative(betas.hestenes_stiefel)
    return conjugate_gradient(beta, Wolfe(rho, sigma), c=c, name="hs+")


def fletcher_reeves(
    *, factor: float = 0.98, rho: float = 1e-4, sigma: float = 0.1, c: float = 0.4
) -> Method:
    """`fr`: `factor` times the Fletcher-Reeves β, with refined standard Wolfe steps."""
    beta = betas.Fraction(betas.fletcher_reeves, factor)
    return conjugate_gradient(beta, Wolfe(rho, sigma), c=c, name="fr")


def conjugate_descent(*, factor: float = 0.99, rho: float = 1e-4, sigma: float = 0.1) -> Method:
    """`cd`: `factor`·(1 − σ) times Fletcher's β, with strong Wolfe steps."""
    return _strong("cd", betas.Fraction(betas.conjugate_descent, factor * (1 - sigma)), rho, sigma)


def dai_yuan(*, factor: float = 0.99, rho: float = 1e-4, sigma: float = 0.1) -> Method:
    """`dy`: `factor`·(1 − σ)/(1 + σ) times the Dai-Yuan β, with strong Wolfe steps."""
    beta = betas.Fraction(betas.dai_yuan, factor * (1 - sigma) / (1 + sigma))
    return _strong("dy", beta, rho, sigma)


def modified_dai_yuan(*, tau: float = 1.02, rho: float = 1e-4, sigma: float = 0.1) -> Method:
    """`mdy`: β = −D(x, v) / (D(x, d₋) − τ·D(x₋, d₋)), with strong Wolfe steps."""
    check_between("tau", tau, 1, math.inf)
    return _strong("mdy", betas.ModifiedDaiYuan(tau), rho, sigma)


def _strong(name: str, beta: Beta, rho: float, sigma: float) -> Method:
    """Strong Wolfe steps give these β sufficient descent with c = 1 − σ, up to round-off."""
    search = Wolfe(rho, sigma, strong=True)
    return conjugate_gradient(beta, search, c=(1 - sigma) / 2, refine=False, name=name)


def hager_zhang(
    *, mu: float = 1.0, eta: float = 1e-2, rho: float = 1e-4, sigma: float = 0.1, c: float = 0.4
) -> Method:
    """`hz`, of Gonçalves and Prudente (Comput. Optim. Appl. 76(3), 2020), with refined steps."""
    check_between("mu", mu, 0.25, math.inf)
    check_between("eta", eta, 0, math.inf)
    return conjugate_gradient(betas.HagerZhang(mu, eta, c), Wolfe(rho, sigma), c=c, name="hz")


def barzilai_borwein(*, rho: float = 1e-4) -> Method:
    """`bb`: steepest descent on gradients divided by their own curvature, with backtracking.

    From Chen, Tang and Yang (arXiv 2204.08616).
    """
    return Method("bb", BarzilaiBorwein(), Backtracking(rho))


def lbfgs(*, memory_size: int = 8, rho: float = 1e-4, sigma: float = 0.9) -> Method:
    """`lbfgs`: one limited-memory BFGS preconditioner for all objectives, with standard Wolfe
    steps.

    From Lapucci and Mansueto (doi 10.1007/s10589-023-00454-7). It keeps 2·`memory_size` vectors.
    """
    if not isinstance(memory_size, numbers.Integral) or int(memory_size) < 1:
        raise ValueError(f"`memory_size` got {memory_size!r}; give a positive integer.")
    return Method("lbfgs", Lbfgs(int(memory_size)), ScoutingWolfe(rho, sigma, first_step=1.0))


# Sequential quadratic programming: the usual subproblem, with each term's distance below the
# largest as its offset, in an L-BFGS preconditioner.
TOWARD = Method("toward", Lbfgs(memory_size=6), LargestBacktracking())

_FACTORIES: list[Callable[[], Method]] = [
    nonnegative_ls,
    modified_ls,
    armijo_ls,
    lambda: armijo_ls(nonnegative=True),
    steepest_descent,
    polak_ribiere,
    hestenes_stiefel,
    fletcher_reeves,
    conjugate_descent,
    dai_yuan,
    modified_dai_yuan,
    hager_zhang,
    barzilai_borwein,
    lbfgs,
]
_BY_NAME = {method.name: method for method in (factory() for factory in _FACTORIES)}
NAMES = tuple(_BY_NAME)
"""The names that `method` takes."""


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in _BY_NAME:
        return _BY_NAME[method]
    raise ValueError(
        f"`method` got {method!r}; give one of {list(NAMES)}, or the result of calling a factory "
        "such as lscg_jax.methods.modified_ls(t=0.75)."
    )
