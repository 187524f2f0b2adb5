"""The thresholds on which the plain pass and the repairs must agree, since they define `ok`."""

REPORTABLE = 1e-2  # the largest relative error at which a result may be reported
NOTICEABLE_STEP = 0.1  # standard errors: a smaller one changes no conclusion
JOINT_STEP = 0.3  # the same for the whole step, with up to `MANY_PARAMETERS`
MANY_PARAMETERS = 100  # with more, the whole step grows as the root of their number
