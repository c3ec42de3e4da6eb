"""Every value that trades accuracy against time, with its reason.

None changes the model. Scales come from the problem itself: deviations of its routes, and the sampling
error that a pass measures. So they hold in any time unit, and however finely links are cut. The few
constants that compiled kernels read stay beside them, because numba would not notice a change here.
"""

# ---- Draws of the all-routes loading

DRAWS_ON_A_THOUSAND_LINKS = 200_000
DRAWS_EXPONENT = 0.6
"""The default number of draws in all, and how it falls as the network grows. A draw costs in proportion
to the links, so small networks can afford the precision that their closed forms invite."""

PILOT_FRACTION = 1 / 8
LARGEST_PILOT = 1 / 2
"""Of the draws, for passes that only look for the right costs. Their noise is then about three times the
full pass's, which the local model can still bridge. Each origin needs one batch, and if that takes more than
the second fraction there is no pilot."""

CHUNKS = 16
CHUNK_WORK = 2e4, 1e7
"""A pass is cut into this many jobs, within these limits on batches times links. The least repays setting a
job up, and the most takes about a second, so that time limits and Ctrl-C are prompt."""

TRACE_DEVIATION = 1e-4
"""Of a trip's deviation: the error on a link that has none. It must stand well above single precision,
and it adds as much to the link's mean."""

FREE_GAMMA = 0.15
FREE_CENSORED = 0.5
FREE_FLOW_SHARE = 0.1
"""Below these values of `time**2 / variance`, a link seems free in a quarter or more of the draws. If such
links carry this share of all flow, flows can jump between passes, and one more checks each solution."""

CHECK_NOISE = 2.0
"""That check allows the flows to move by this many times their sampling error."""

# ---- Near ties

TIES_PER_DRAW = 0.75
TIES_PER_LINK = 10
"""Switching routes to walk: for each draw, or for each link at the default draws if that is more.
Newton's method on passes slows down where a busy link has none."""

TIES_IN_A_BATCH = 48
"""Ties in one batch share its draws, so many more than its lanes add little. Batches that this leaves with
nothing to walk are not searched for ties at all."""

NUDGE = 0.15
NUDGE_DRAWS = 100_000
WIDEST_NUDGE = 0.4
"""The nudge that finds near ties, over each link's deviation, at this many draws. Its bias goes with its
square and its noise with the inverse of its root, so it shrinks with the fifth root of the draws."""

CYCLES_PER_LINK = 8
LEAST_CYCLES = 40_000
"""How many cycles the local model keeps. Each product with `H` takes time in proportion."""

FEW_VARIABLES = 20
"""A design with more variables than this is optimised more tightly in proportion, since what each one
leaves ungained adds up."""

STEEPEST_CYCLE = 0.02
"""Of its deviation: the least spread of a cycle's curve. One with hardly any flow on a side then gives up
some slope, and stays smooth."""

SLOPE_NOISE = 3.0
ROUGH_TOLERANCE = 1e-3, 1e-2
"""Beyond `DENSE_LINKS`, precision is dear. A design is then optimised to a relative gradient of this many
times the flows' measured error, within these limits."""

SLOPE_ERROR = 10
"""Times that tolerance: the slopes' own error, both noise and the bias of the near ties."""

ROUTES_PER_DRAW = 0.5
"""Routes walked for each draw, where demand varies or a pair is named. Every such pair gets at least one."""

# ---- Trust in a frozen loading

COST_SCALE = 1 / 4
"""Of a mean trip's cost: a change in a link's cost that moves flow without emptying it."""

REACH = 0.5
"""Of a trip's deviation: how far a link's cost may move on a local model. Beyond it, routes that did not
nearly tie begin to matter."""

MODEL_ERROR = 0.25
"""A cycle's flow is wrong by about this share of its second-order term, since the true curve is a
blend of many and the model's is one."""

ERROR_CHANGE = 0.05
"""The relative change in a deviation, or in a pair's demand, that calls for a refresh."""

RESOLVE_DRIFT = 4.0
"""The drift up to which `resolve` keeps its frozen loading. A solve ends within 1, so this leaves room."""

GREY_BOX_DRIFT = 1000.0
"""The same for a solver that knows of no trust region. It needs one smooth function above all."""

MOST_PASSES = 40
"""Of Newton's method on passes, at one number of draws. It takes three to ten."""

ROUGH_STEP = 1e-2
ROUGH_RESIDUAL = 1e-4
PILOT_RESIDUAL = 1e-3
"""Relative errors that will do: in the linear solve of one such step, in a frozen equilibrium that is
only to be judged, and in a pilot's."""

MOST_HALVINGS = 12
BISECTIONS = 40
"""Of such a step: on its length, and to invert the link times, which gives twelve digits."""

# ---- The route loading

ROUTE_TABLE_ENTRIES = 2e6
ROUTE_DRAWS = 256, 65_536
"""The default draws fill about this many, which stay in the processor's cache, within these limits."""

ROUTE_GROWTH = 2.0
"""The factor by which a set of routes may grow before its default draws are chosen again."""

SOFTMIN = 0.11
SOFTMIN_EXPONENT = 0.27
WIDEST_SOFTMIN = 0.2
"""The softmin's width over the deviation between neighbouring routes, at 1,024 draws. It narrows with more,
so that its bias keeps pace with the sampling error."""

EXACT_SOFTNESS = 1 / 4
"""Of that width, in the replicates that measure its bias. The bias falls at least with the square."""

UNEXPLAINED = 3.0
"""Of the variance: the part of a squared discrepancy that is put down to chance, and not to bias. It is
about the 90% point, so an unbiased result's stated error hardly grows."""

LOGIT_WALKS = 100_000
LOGIT_PAIR_WALKS = 8, 4000
"""Walks that estimate what a logit's routes leave out: in all, within these limits for each pair."""

LISTED_IN_A_PAIR = 40
LISTED_IN_ALL = 600
LISTING_STEPS = 20_000
"""Every route is listed while there are no more than this, in a pair and beyond one for each, and the
search for them takes milliseconds."""

PILOT_ROUTE_DRAWS = 64
"""For each pair, in a pilot."""

INFLATION = 1.5
"""Routes are sought under errors this much larger, so that they still cover nearby costs."""

SEARCH_WORK = 5e5
SEARCHES = 250, 4000
"""Searches from each origin that find routes, or check them: origins times searches times links, within
these limits. The least finds a route that 1% of a pair's trips take."""

UNUSED_ROUTE = 1e-4
"""Of its pair's busiest route: a route with less flow than this at the end of the pilot is dropped."""

CLOSED = 10.0
ORDINARY_DEVIATION = 4.0
"""A link counts as closed if it costs this many times both the dearest trip and its own deviation. Its
deviation is then cut to this many times a trip's."""

SMOOTH_TOLERANCE = 1e-7
"""The relative gradient to which a design is optimised, where rounding is all that limits it."""

DENSE_LINKS = 400
"""Up to here linear solves cost little, and factoring the route loading's `H` beats conjugate gradients."""

DIAGONAL_SHARE = 0.05
"""The route loading's `H` has about this times flow over deviation on its diagonal. It only preconditions."""

MOST_ROUTES = 20_000
WELL_COVERED = 1e-3
ROUTE_TRIALS = (1 / 16, 0.15), (1, 0.01), (4, 0.0)
"""`routes="auto"` lists routes if this many leave out at most this share of trips; past that, the
all-routes loading is quicker or less biased. Each trial is an effort, as a multiple of the usual searches,
and the share missed beyond which a greater effort is hopeless."""

NEGATIVE_LINKS = 0.25
"""Nor does it sample routes if normal errors make this many links of a trip negative. Travellers would then
favour winding routes, which no search for shortest paths can find."""

UNCOVERED = 1e-4
PILOT_UNCOVERED = 2e-3
UNCOVERED_IN_A_PAIR = 0.05
"""The share of trips whose best route may be missing without a refresh: in all, which is below the
sampling error; in a pilot; and of any one pair after a design has moved."""

DESIGN_UNCOVERED = 3e-5
"""The same after a round of design. It is lower because an optimiser profits from a missing route: it can
steer trips with tolls that would in truth send them down that route, at a great cost to everyone else. Much
lower, and the few searches that miss by chance would call for a further round after most designs."""

MATERIAL = 0.01
QUICK_LOOK = 1 / 64
"""Missing the best route of this share of trips earns a warning. The first look has this effort."""

MOST_REFRESHES = 40
"""Each must halve the share that is missed, so this is never reached in earnest."""

# ---- Calibrating the option not to travel

CALIBRATION_STEPS = 12
ELASTICITY_STEPS = 3
TRIPS_ERROR = 2e-3
ELASTICITY_ERROR = 0.025
"""Equilibria that correct the normal approximation, in all and for the elasticity, until these relative
errors are left. Where trips are long beside their errors, the first does."""

# ---- Fitting to counts

USUAL_SPREAD = 0.15
FITTED_SPREAD = 0.01, 0.7
FITTED_RANGE = 100
"""The deviation of a mean trip's perceived time over that time: where a fit of beta starts if it is 0, and
its bounds, past which trips would often seem to take no time. Other values may move by this factor."""

FITTED_SPACING = 0.25
DEMAND_SPACING = 0.04
FIRST_REACH = 3
LONGEST_REACH = 16
"""Of the lattice, in logarithms: wide enough for flows to move well beyond their sampling error, and narrow
enough for a parabola. Times go with the fourth power of demand. Then the steps on it, in nodes."""

DISTANT_NODES = 4
"""Tried across each value's range, in case a fit has ended far from the best. Each costs an equilibrium."""

NOISE_SHIFTS = -0.4, -0.13, 0.13, 0.4
"""In spacings from the nearest node: where further equilibria measure an estimate's sampling error."""

LEAST_EFFECT = 1e-7
UNIDENTIFIED = 1.0
"""A value is not identified if a node's step moves the flows by less than the first share, which is
rounding, or if its standard error is the second share of it."""

PRIOR_DEVIATION = 0.3
MATRIX_STEPS = 8
LONGEST_MATRIX_STEP = 1.0
LEAST_COUNT_NOISE = 0.005
"""Of the logarithm of a pair's demand: a usual doubt in a modelled matrix. Then the Gauss-Newton steps, their
greatest length, and the least error of a count, as a share of a typical one, which is the flows' own."""

# ---- Successive averages

MSA_STRIDES = 16
"""A stride covers at most one part in this many of the steps before it, and of those after it."""

# ---- Newton's method on a frozen loading

MOST_NEWTON_STEPS = 200
MOST_SHORT_STEPS = 8
MOST_STAGES = 120
"""It usually takes under ten steps. Many short ones mean that the errors are too narrow to start on, so they
are widened and narrowed in stages: enough to span fourteen decades."""

LEAST_RESIDUAL = 1e-13
"""A design's equilibria are solved this far, so that their outputs are smooth enough for any solver."""

STRAY = 0.08
"""Of an input's scale: how far it may go below its least value. IPOPT starts a little way off its bounds,
which may put an unbounded copy below them."""

MOST_PRODUCTS = 2000
"""Of conjugate gradients. Needing more means that the variance is far too small."""

USUAL_PRODUCTS = 20
"""That conjugate gradients take for one right-hand side, to weigh against factoring the matrix."""

# ---- Trust regions

POOR_RATIO = 0.25
GOOD_RATIO = 0.75
EXCELLENT_RATIO = 0.85
"""Of the actual to the predicted gain: below the first the radius shrinks, and above the second it doubles.
Above the third twice running, it quadruples."""

SHORTEST_STEP = 1 / 4
"""Of the radius: a poor step that was shorter is taken as this long, so that noise cannot collapse it."""

# ---- Scaling and verifying a design

FEASIBLE = 1e-6
"""Of a row's unit: the violation that is allowed. Its variables would need to move about this share of their
scales to remove it."""

VERIFIED = 1e-3
ACCEPTED = 5
"""The share of its size that a variable may still gain at an optimum, which puts a toll within about 0.1% of
its scale. Where designs are optimised more roughly than that, it is this many times their tolerance."""

AIMED = 5e-5
"""A result that passes with more than this was badly scaled, and gets one more attempt."""

FLATTEST = 1e-4
"""Of the size of the outputs in a row: its least unit. A smaller one would magnify their rounding."""

LEAST_NOISE = 1e-8
LEAST_SIZE = 1e-9
"""Rounding: in a scaled slope, and, as a share of the objective's value, in the size of one."""

SCALING_TOLERANCE = 0.03
"""Slopes that only set scales need three digits at most."""

LONGEST_CHAIN = 32
"""Of constraints through which a helper takes its scale from the design. Further ones use their values."""

DWARFING = 1e3
"""A variable whose slope is this many times the others' hides them from an optimiser, so it is held still."""

MOST_ATTEMPTS = 6
MOST_FAILED_POINTS = 100
MOST_FITTING_STEPS = 100
"""Of a descent: the first attempt nearly always passes, and each other mends one cause. Then the points with
no value that one round may try, and the steps of least squares towards a feasible one."""

STUCK_ITERATIONS = 15
"""SLSQP stops if this many leave the violation as it was. Least squares then settles whether it must be."""

OFF_BOUNDS = 1e-3
ON_BOUND = 1e-7
"""Of a variable's scale: how far inside its bounds it starts, and how near one it is put on it at the end."""

KINK_WIDTHS = 1e-2, 1e-4, 1e-7
NEAR_KINK = 30
"""Of its argument's scale: the widths over which a kink is rounded off, the last of them below `FEASIBLE`.
An optimum this many widths away does not lie on it."""

IDLE = 0.01
AWAY = 0.1
"""An input is idle if it moves less than this share of a typical link's flow over its scale. It is away from
the base design if it differs by the second share of its scale."""

DENSE_VARIABLES = 2000
"""Up to here, a dense factorisation takes about a second."""

MOST_CONFLICTS = 5
"""The constraints of an infeasible model that its message names. Each costs a solve."""

# ---- Rounds of a design

CAUTIOUS_STEP = 1 / 16
"""Of an input's range: the first step of a run that is to find the nearest optimum."""

MOST_ROUNDS = 60
MOST_FAILURES = 3
"""Rounds in all, and those that end short of an optimum with no box to blame. A city takes about ten."""

NEGLIGIBLE_GAIN = 0.005
"""Of the gain so far. That is below the standard error of the gain on every network tried."""

SLIGHT_GAIN = 0.05
SMALL_BOX = 0.25
"""Of the gain so far, and of the step limits. A poor step that promised less, or that kept to a smaller
box, was chasing noise in the slopes. The last round is then taken in such a box."""

EDGE = 0.98
"""Of the box: an interior-point method stops about this near to a bound that holds it."""

PENALTY = 2.0
"""Times a row's multiplier. Anything above 1 makes the penalty exact."""

BOUNDLESS = 1e7
"""Of the step limits: a design that still wants a larger box has no optimum."""

NOISY_HESSIAN = 1e-4
HESSIAN_USES = 4
ROUGHEST_HESSIAN = 0.1
"""Where a design's tolerance is above the first, each Hessian serves this many iterations. Its linear solves
are never rougher than the last figure. IPOPT takes about as many steps as with exact ones."""

GAIN_FRACTION = 1 / 8
GAIN_REPLICATES = 4, 12
"""A design's gain is checked on the greater number of replicates, each with this fraction of the draws.
Where replicates cannot be that small there are fewer, down to the lesser number."""

# ---- The search over integer designs

UNBUILT = 1e6
"""Times a mean trip's cost: what a link costs if it is not built. It is far beyond any error, and still
leaves ten digits for the costs of the links behind it."""

SEARCH_GAP = 1e-7
"""The relative gap of a deterministic design in a search. Total time is then good to about six digits."""

SEARCH_LINKS = 48_000
LEAST_LINKS = 40
CONTINUOUS_WORK = 10
DETERMINISTIC_WORK = 1 / 4
LEAST_PATIENCE = 8
"""How many designs a search can afford: these links in all, over those of one design. Solving a design with
continuous variables takes about ten equilibria, and one without errors a quarter of one. A network below 40
links is no quicker than one of 40."""

PATIENCE = 1 / 8
FEW_DESIGNS = 64
LISTING = 4
MOST_LISTED = 300
PARTIAL_DESIGNS = 16
"""A search's patience is this share of the cube of its number of integers, about the number of designs three
moves away, but no less than a few. It tries every design if there are at most four times what it can afford,
up to 300. Listing them gives up once its partial designs are this many times too many."""

BATCH = 2, 8
"""The limits on the designs that are solved for each forecast. They do not depend on the executor."""

NEIGHBOUR_MOVES = 10_000, 60, 12, 10
FORECASTS = 120
FORECAST_STEPS = 30
"""The moves in each direction that neighbours of one, two, three and four moves are made from, which gives a
few thousand of each. The best of these are forecast, at each step of a descent on the forecast."""

BLURS = 0.0, 0.3, 0.6
"""The relative noise on the moves' costs in each MILP of a turn: about how wrong their sum tends to be."""

MEMORY_LENGTH = 1.0
MEMORY_NOISE = 1e-5
MOST_REMEMBERED = 1000
REMEMBERED_NEIGHBOURS = 300
"""The regression on tried designs. Its kernel's length is this share of the moves that span them, which makes
it nearly a quadratic, and its noise is that of sampling. A fit to this many takes tens of milliseconds, and
so does ranking this many neighbours."""

DRAWS_A_TURN = 2
FEATURES = 512
"""Draws from that regression, and the features that make up each, which give its covariance to about 5%."""

FURTHEST_FORECAST = 8
"""In scales: how far a quadratic model may move a variable that has no curvature."""

MISSING_PRICE = 3
HOPELESS = 10
"""Times the largest effect of a probe: the price of missing a constraint by one move's worth, and of a move
that leaves no equilibrium."""

MILP_GAP = 0.01
MILP_SECONDS = 10
TIGHTENINGS = 3
"""The MILP's costs are only forecasts, so it need not be solved exactly. Three passes carry a bound from a
toll to its steps and on to a budget."""

# ---- Deterministic flows

START_EXCESS = 0.1
"""Of a trip's deviation: the mean excess cost at which deterministic flows are as near as they will get."""

MOST_DETERMINISTIC_ROUNDS = 2000
"""At `beta=0`. Only a tolerance below rounding uses them up."""

START_ROUNDS = 60
"""It is only a start, so it never fails for want of rounds."""
