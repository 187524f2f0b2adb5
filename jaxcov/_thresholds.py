"""The thresholds on which the plain pass and the repairs must agree, since they define `ok`."""

# Error bounds.
COVERAGE = 3.0  # standard deviations of noise in an error bound
SIGNIFICANT = 2  # times its error bound: a value this large is not zero
RESOLVED = 10  # times its error bound: a value this large is known to a digit
MAX_EXCESS = 5.0  # times the combined error bounds: a discrepancy beyond bad luck in either
MIXED_TERMS = 4  # a pair's truncation has this many terms of the size of its axes'

# Rounding, in last places.
ROUNDING_DEVIATION = 0.3  # of one operation: 1 / sqrt(12)
BACKWARD_ERROR = 4  # of a factorisation, relative to a row's absolute sum or the largest eigenvalue
VALUE_ROUNDING = 1e3  # of a long sum, whose terms two programs may add in other orders
AUTODIFF_ROUNDING = 32  # a derivative passes through many operations, each of which rounds

# Lengths along a line, in levels: each is a factor of two.
TOUCHING = 20  # below a step: an edge this near is at the origin
NEAR_EDGE = 6  # below a step: optimisers that stop short of an edge do so within this
FLAT_GROWTH = 64  # above a parameter's size: a line that has not changed by then is flat

# Verdicts.
REPORTABLE = 1e-2  # the largest relative error at which a result may be reported
NOTICEABLE_STEP = 0.1  # standard errors: a smaller one changes no conclusion
JOINT_STEP = 0.3  # the same for the whole step, with up to `MANY_PARAMETERS`
MANY_PARAMETERS = 100  # with more, a dense stencil for runaways would cost many times the fit

# A parameter may run to infinity. A search stops when the function has only this much left to lose,
# in log-likelihood: that changes no test or limit, and cancellation has seldom set in by then.
LEVEL_FALL = 1e-5
LEVEL_RANGE = 1e-3  # the most that it may still lose along a line that is reported as level
LEVEL_DISTANCE = 1e-3  # of a step: the rest are this near their minimum, and so are their errors
MAX_R_SQUARED = 2e-3  # of a variance: freeing a runaway that is held would add less
REACH = 8  # so far from its start, a parameter that is a logarithm has seldom begun to cancel

STALLED = 0.02  # a step this short that cannot be taken leaves the value within 2e-4

# Of a standard error: a parameter that moves by less in a step along a level line is not on its way
# to infinity, but only settles as that line's last pull on it fades.
NO_PART = 3e-3


def noticeable_distance(size: int) -> float:
    """The length of a whole Newton step that is too long. It grows as the root of a large size."""
    return float(JOINT_STEP * max(1, size / MANY_PARAMETERS) ** 0.5)
