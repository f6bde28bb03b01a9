"""QuantLib's lognormal swing engine, for tests and benchmarks."""

import QuantLib as ql


def lognormal_swing(days, total, *, time_steps, grid, sigma=0.4, forward=20.0, strike=20.0):
    """One right a day from day 1 to `days`, with no discounting."""
    today = ql.Date(1, 1, 2027)
    ql.Settings.instance().evaluationDate = today
    count = ql.Actual365Fixed()
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, count))
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), sigma, count)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(forward))
    option = ql.VanillaSwingOption(
        ql.VanillaForwardPayoff(ql.Option.Call, strike),
        ql.SwingExercise([today + day for day in range(1, days + 1)]),
        *total,
    )
    process = ql.BlackScholesMertonProcess(spot, flat, flat, volatility)
    option.setPricingEngine(ql.FdSimpleBSSwingEngine(process, time_steps, grid))
    return option.NPV()
