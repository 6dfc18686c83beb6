"""What each solver costs, in multiply-adds."""

from hyvar._checks import fits
from hyvar.covariance import ObservedCovariance

_ITERATIONS = 300


def cheapest_solver(observed: ObservedCovariance, count: int, steps: int, huber: bool) -> str:
    """What ``solver="auto"`` takes for `steps` steps of about `count` observations each."""
    size = observed.controls
    if size is not None and count > size:
        # The dual system would be larger, and singular but for R.
        root = observed.root
        if huber and count > 2000:
            return "lbfgs"
        name, work, product = "direct", root.gram_work(), 2 * root.work
        work += steps * product / 2
    else:
        share = (count / max(observed.count, 1)) ** 2
        name, size, work, product = ("dual", count, share * observed.matrix_work, share * observed.product_work)
    work += size**3 / 6 + steps * size**2
    affordable = not observed.total(int(not fits(40.0 * size**2)))
    # A lone product is bound by memory and by Python, unlike those of a factorisation.
    return name if affordable and (size <= 300 or work <= steps * _ITERATIONS * (2 * product + 1e6)) else "cg"


def setup_work(observed: ObservedCovariance, correlated: bool) -> float:
    """Roughly the multiply-adds before the first step, which decide whether BLAS gets threads. It builds nothing."""
    count, size = observed.count, observed.controls
    whiten = count**3 if correlated else 0
    if size is None or count <= size:
        return whiten + observed.matrix_work + count**3 / 2
    return whiten + size * observed.product_work / 2 + size**3 / 2
