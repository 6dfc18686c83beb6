"""`solver="auto"`: the valid solver with the fewest multiply-adds."""

from hyvar._memory import fits
from hyvar.covariance._projection import Projection

_ITERATIONS = 300


def cheapest_solver(projection: Projection, count: int, steps: int, huber: bool) -> str:
    """For `steps` steps of about `count` observations each."""
    size = projection.controls
    if size is not None and count > size:
        # The dual system would be larger, and singular but for R.
        root = projection.root
        if huber and count > 2000:
            return "lbfgs"
        name, work, product = "direct", root.gram_work(), 2 * root.work
        work += steps * product / 2
    else:
        share = (count / max(projection.count, 1)) ** 2
        name, size, work, product = (
            "dual",
            count,
            share * projection.matrix_work,
            share * projection.product_work,
        )
    work += size**3 / 6 + steps * size**2
    affordable = projection.ranks.min(int(fits(40.0 * size**2)))
    # A lone product is bound by memory and by Python, unlike those of a factorisation.
    return name if affordable and (size <= 300 or work <= steps * _ITERATIONS * (2 * product + 1e6)) else "cg"
