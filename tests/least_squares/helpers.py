import jaxswing as js
from jaxswing.pricing.price import estimate_of
from jaxswing.pricing.problem import make_problem

METHOD = js.LeastSquares(1_024)


def estimate(*deal, method=METHOD):
    """The premium and its standard error, without the other prices that `js.value` takes."""
    return tuple(map(float, estimate_of(make_problem(*deal, method))))


def check(deal, premium, share=0.004, method=METHOD):
    """Within three standard errors, or lower by at most a `share` that the policy loses."""
    found, error = estimate(*deal, method=method)
    assert error < 2 * share * abs(premium)
    assert premium - share * abs(premium) - 3 * error < found < premium + 3 * error
