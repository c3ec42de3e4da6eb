"""Policy that several modules share. A value with one use stands beside that use.

None changes the model. Scales come from the problem itself: deviations of its routes, and the sampling
error that a pass measures. So they hold in any time unit, and however finely links are cut.
"""

SMALL_SAMPLE = 1 / 8
"""The share of the draws in a pass that only looks for the right costs. Such a pass has about three times the
full pass's noise, which the local model can still bridge."""

TRACE_DEVIATION = 1e-4
"""The error that is given to a link that has none, as a share of a trip's deviation, so that routes that tie
share their trips. It must stand well above single precision, and it adds as much to the link's mean."""

ERROR_CHANGE = 0.05
"""The relative change in a deviation, or in a pair's demand, that makes a frozen loading stale. The loading's
smoothing and near ties were sized for the deviations and the trips that it was sampled with."""

ROUGH_STEP = 1e-2
ROUGH_RESIDUAL = 1e-4
"""Relative errors that will do: in the linear solve of a step between passes, and in a frozen equilibrium
that is only to be judged."""

ROUGH_GAP = 1e-7
"""The relative gap of a deterministic equilibrium that is only to be compared with another. Total time is
then good to about six digits."""

SMOOTH_TOLERANCE = 1e-7
"""The relative gradient to which a design is optimised, where rounding is all that limits it."""

DENSE_LINKS = 400
"""The most links of a small network. Up to here linear solves cost little, so designs are optimised to
`SMOOTH_TOLERANCE`, all eigenvalues are found, and factoring the route loading's `H` beats conjugate
gradients."""

DERIVATIVES_MEMORY = 1 / 4
"""The share of `memory_limit` that derivatives may take. They can be taken for a few inputs at a time, while
a loading must be held whole, so the loadings have the larger part."""

PRIOR_DEVIATION = 0.3
"""Of the logarithm of a pair's demand: a usual doubt in a modelled matrix."""

FEASIBLE = 1e-6
"""The violation that is allowed, as a share of a row's unit. The row's variables would need to move about
this share of their scales to remove it."""

VERIFIED = 1e-3
ACCEPTED = 5
"""The share of its size that a variable may still gain at an optimum, which puts a toll within about 0.1% of
its scale. Where designs are optimised more roughly than that, it is this many times their tolerance."""

AIMED = 5e-5
"""A result that passes with more than this was badly scaled, and gets one more attempt."""

FLATTEST = 1e-4
"""Of the size of the outputs in a row: its least unit. A smaller one would magnify their rounding."""

LEAST_NOISE = 1e-8
"""Rounding, in a scaled slope."""

OFF_BOUNDS = 1e-3  # of a variable's scale: how far inside its bounds it starts

AWAY = 0.1
"""An input is away from another design if it differs by this share of its scale."""

DENSE_VARIABLES = 2000
"""Up to here, a dense factorisation takes about a second."""

NEGLIGIBLE_GAIN = 0.005
"""Of the gain so far, in a search over integers or a calibration. It is below the gain's standard error."""

SLIGHT_GAIN = 0.05
"""Of its violation: how much nearer an infeasible design must come, to count as progress in a search."""

LEAST_PATIENCE = 8
"""The designs that a search may try in vain, however dear each one is."""

FORECAST_STEPS = 30
"""Of a descent on a forecast or on the regression. It usually ends in a few."""
