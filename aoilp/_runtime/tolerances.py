"""Every tolerance, with its reason. Each is relative unless its comment says otherwise."""

# Double precision

# The distance from 1 to the next double.
EPSILON = 2.0**-52
# Absolute. Below this, products underflow and a number has no reliable digits.
TINY = 1e-290
# Absolute. Larger costs are scaled down to this, so that dividing by VANISHING_LEAK cannot
# overflow.
GREATEST_COST = 1e150

# The chain of one policy

# Absolute. Replaces 1 - discount in policy iteration under the average criterion (the vanishing
# discount approach). It keeps every policy's values finite, and is far below their rounding error.
VANISHING_LEAK = 1e-150
# The residual allowed in each state's equation, relative to the terms of that equation.
CHAIN_RESIDUAL = 1e-13
# The residual allowed once it stops falling. The equation of a state with millions of predecessors
# accumulates that many rounding errors.
LONG_SUM_RESIDUAL = 5e-12
# An iteration is repeated from a start perturbed by the first number. The two results must agree
# within the second, which they do unless the chain is nearly decomposable.
SECOND_START, STARTS_AGREE = 1e-6, 1e-11
# Above this discount, a small residual alone does not show that a distribution is accurate.
LONG_HORIZON = 0.999
# A reference state (anchor) loses too many digits if it is visited less than this, relative to the
# most visited state.
RARE_ANCHOR = 1e-3
# The probability flow allowed out of a policy's probable states, relative to the smallest ratio of
# a metric's rate to its largest amount. It is below MARGIN, which a mixture of such policies must
# keep.
LEFT_OUT = 1e-12
# One state counts as improbable below this fraction of that flow, since there are many such states.
IMPROBABLE = 1e-5
# Keeps a sum of probabilities such as 5 x 0.1 from falling just short of a percentile.
PERCENTILE_MARGIN = 1e-12

# Policy iteration

# An action replaces the current one only if it is better by this, relative to the state's value, so
# that rounding errors cannot change the policy.
TIE = 4e-15
# It must also be better by this fraction of the requested accuracy.
TIE_SHARE = 1e-3
# The Bellman residual that iteration may leave in a state, relative to that state's value.
SWEEP_NOISE = 1e-13
# The least value of 1 - discount in an iteration's correction step. It keeps the correction finite
# if a policy has several recurrent classes.
STEP_LEAK = 1e-9
# The slack that each step of iterative refinement leaves in every pair's constraint, relative to
# the values that it corrects. It is about the correction's rounding error, EPSILON squared.
REFINEMENT_ROOM = 1e-30
# The accuracy of a first solve of the stochastic shortest path problem that decides where the
# process ends up, relative to the largest gain. It is near the rounding error of a sweep.
PAYMENT_ACCURACY = 1e-12
# The proof for that problem may lose this fraction of the requested accuracy per step, which allows
# paths of millions of steps.
PAYMENT_LEEWAY = 1e-7
# The least loss per step that covers a correction's rounding error, relative to the largest gain.
LEAST_LEEWAY = 100 * REFINEMENT_ROOM
# States whose gains differ by less than this form a plateau, and the proof gives them one value.
PLATEAU = 1e-13
# If the bound from the plateaus loses more than this, a finer proof is tried too.
PLATEAU_LOSS = 1e-11
# Absolute, in slots. A path to an end component need only be roughly the fastest.
STEERING_ACCURACY = 0.1
# A value this many times the largest cost comes from a difference of gains, divided by
# VANISHING_LEAK.
SPLIT_VALUES = 1e50

# Certificates

# The default for the gap that a solve must reach.
DEFAULT_GAP = 1e-8
# The default for the distance between the exact frontier and the lines between its corners.
DEFAULT_FRONTIER_ERROR = 1e-7
# Both bounds are widened by this, so that they also hold for the decimal numbers from which the
# stored probabilities and costs were rounded.
DATA_ROUNDING = 1e-13
# No method can prove a smaller gap, so if one is requested, no second method is tried.
LEAST_GAP = 1e-14

# Budgets and floors

# A constraint counts as met within this, relative to its level plus the policy's rate.
SLACK = 1e-10
# Where it can, the policy stays this far inside a constraint, so that it provably meets it.
MARGIN = 1e-11
# A constraint is reported as binding if its slack is below this.
BINDING = 1e-6
# An occupation measure below these thresholds may be solver noise. Each is tried in turn, and the
# first policy that can be certified is returned.
OCCUPATION_NOISE = (1e-9, 1e-12, 0.0)
# A reduced cost of the master LP, computed in doubles, is certainly negative beyond this.
PRICING_NOISE = 1e-14
# A corner of a frontier must lie at least this far from the line between its neighbours.
CORNER_NOISE = 1e-11

# LP solvers

# Absolute, on the rescaled LP: the tightest feasibility tolerance that the solvers meet reliably.
LP_FEASIBILITY = 1e-9
# Absolute. HiGHS drops matrix entries below this, and allows no lower setting.
LP_SMALLEST_ENTRY = 1e-12
# Barely feasible constraints are relaxed by this, or a solver might call them infeasible.
LP_RELAXATION = 1e-7
# A solver has failed if its own objective is off by more than this, even if a good policy can be
# recovered from its result.
LP_ERROR = 1e-4
# Optimistic policy iteration stops when no value changes by more than its rounding error.
OPI_NOISE = 1e-15

# The back ends of CVXPY and PuLP, and exports

# Tighter than the solvers' defaults, so that a policy can be read from the result. Each is about
# the best accuracy that its kind of method can reach.
INTERIOR_POINT_ACCURACY, FIRST_ORDER_ACCURACY = 1e-11, 1e-8
# The feasibility tolerance, relative to the largest value. CBC returns only eight digits.
PULP_FEASIBILITY = 1e-5
# Absolute. Solvers work to about 1e-7, so an export rescales numbers outside this range.
EXPORT_SMALL, EXPORT_LARGE = 1e-4, 1e8
# Absolute. By default, HiGHS drops coefficients below the first and refuses those above the second.
EXPORT_DROPPED, EXPORT_REFUSED = 1e-9, 1e15

# Models and files

# Probabilities must sum to 1 within this, which allows for rounding but not for a missing outcome.
PROBABILITY_SUM = 1e-9
# The same in single precision, which has seven digits.
FLOAT32_SUM = 1e-6
# The same in a policy table, as a spreadsheet saves only the digits that it shows.
TABLE_SUM = 2e-6
# Absolute. A remainder such as 1 - 0.9 - 0.1 falls below 0 by less than this.
NEGATIVE_PROBABILITY = 1e-15
# Two computations of one number agree within this, such as 0.3 and 0.1 + 0.2, or the scalar and the
# array version of a formula.
SAME_NUMBER = 1e-12

# Caps

# Results at two caps count as the same if they differ by less than this, beyond their own errors.
SETTLED = 1e-6
# A user's cap gets a warning if a far higher one changes the result by more than this. So does a
# result whose caps can rise no further; if it still changes by more, there is no result.
CAP_CHANGE = 1e-4
# A cap is reached if this share of the time, or of a metric, is at it. The error is then seldom
# more than twenty times as large. The second is for a simulated schedule, which is less accurate.
CAP_SHARE, SIMULATED_CAP_SHARE = 1e-5, 1e-4
# A cap with less than this share is raised only a little, so that the others can rise further.
IDLE_CAP_SHARE = 1e-8

# Results that others build on

# A solve at fixed prices (Lagrange multipliers) uses a far smaller gap than usual, so that prices
# and ties come out exact.
PRICED_GAP = DEFAULT_GAP / 100
# The rounding error of a long sum: adding the same terms in another order may differ by this.
SUM_ROUNDING = 1e-12

# Short rules and thresholds

# A smaller loss counts as 0, as the optimum is known no better. It is relative to the objective's
# scale, which is the objective with every cost taken in absolute value.
NO_LOSS = 1e-9
# Actions tie within this, relative to the policy's mean absolute cost: ten times the usual gap.
ACTION_TIE = 1e-7
# A threshold policy counts as optimal within this, relative to the objective's scale. That allows
# for ties.
COUNTS_AS_OPTIMAL = 1e-6
# Absolute, in positions along the feature's values. A shift of the thresholds must meet a budget,
# so it is found to rounding error.
SHIFT_ACCURACY = 1e-14
# A change to a rule must reduce the cost, or the constraint violation, by this fraction. A smaller
# gain may be rounding error.
LEAST_IMPROVEMENT = 1e-9
# A tree is proven best if no other is better by this, relative to the objective's scale.
TREE_GAP = 1e-7
# A leaf is dropped if its share of the slots and its gain are both below this.
RARE_LEAF = 1e-5
# Absolute. The finite-difference step in a probability: small, but well above rounding error.
NUDGE = 1e-4
# Absolute. A leaf's probability, or a change in it, is rounding error if it is below this.
PROBABILITY_NOISE = 1e-13
# A step whose predicted gain is below this fraction of the cost is not worth evaluating.
STEPS_SETTLED = 1e-11

# Many sources

# A slot's sum may exceed a limit by this fraction of its scale, so that 3 x 0.1 fits in 0.3.
LIMIT_ROUNDING = 1e-12
# The master LP's unit of cost is at least this fraction of the largest big-M penalty, since the
# optimum may be 0.
LEAST_MASTER_UNIT = 1e-9
# Once a schedule is this close to the bound, no other rule can gain enough to be worth simulating.
CLOSE_TO_BOUND = 1e-3
# A discounted run ends when the remaining slots have this weight, far below its sampling error.
LEAST_WEIGHT_LEFT = 1e-6
# A drift in a simulation is significant if it exceeds both this many standard errors and this
# fraction of the objective.
DRIFT_ERRORS, DRIFT_SHARE = 5.0, 1e-4

# Whittle's indices. A state's "line" is the advantage of acting, as a linear function of the price.

# The rounding error of a line, relative to the magnitudes of the terms that it is computed from.
LINE_ROUNDING = 2e-14
# If the rounding error exceeds this fraction of an action's own resource use, it may hide a real
# difference between the actions, so a small difference is not treated as 0.
LINE_SWAMPED = 1e-3
# The error allowed in a line, relative to a typical line. Rounding builds up over rank-one updates.
LINE_ACCURACY = 1e-9
# A pivot below this, or above its inverse, means that a recurrent class appears or disappears, or
# nearly does.
LEAST_PIVOT = 1e-7

# Queues with too many states to list

# The gap to which the small model is solved, far below the 0.1% precision of a simulated rule. The
# remaining gap is subtracted from the bound, and sampling must gain more than this to be chosen.
SMALL_MODEL_GAP = 1e-6
# The rounding error of a constraint of the primal LP. Each sums a few values, and the part of the
# state that the small model omits adds running sums of up to age² terms.
CONSTRAINT_ROUNDING = 32 * EPSILON
# Improving the bound by less than this fraction is not worth another solve.
NEGLIGIBLE_BOUND_LOSS = 3e-5
# Absolute. The iteration that makes the corrections near the cap monotone in the age converges
# geometrically, and stops at this. What remains is added to the constraint violation.
IN_ORDER = 1e-7
# The cap needs more care once the expensive channel has this share of the slots or of the cost.
CAP_MATTERS = 5e-4
# Below this probability, a drop or a run of failures changes the bound by less than 0.01%.
RARE_EVENT = 2e-5
# Restarts rarer than this add little variance, and a trial run sees too few of them to fit their
# control variates.
FREQUENT_RESTARTS = 5e-5
# A row of thresholds must be visited for this share of the time to be estimated reliably.
ROW_SEEN = 1e-5
# The default precision of a simulated cost. It is finer than the gaps that it must reveal.
DEFAULT_PRECISION = 1e-3

# Studies and reports

# The default for how far the methods may differ: a hundred times the usual gap.
DEFAULT_AGREEMENT = 1e-6
# In checking the paper's claims, two costs are equal within this: ten times the usual gap.
CLAIM_TIE = 1e-7
# The rounding error of an exact rate. It matters where a confidence interval has zero width.
RATE_ROUNDING = 1e-9
# Rates this close look the same when printed.
PRINTS_ALIKE = 1e-6
# Absolute. A visited state whose occupation was rounded to 0 gets this, so that it is drawn.
LEAST_DRAWN_OCCUPATION = 1e-100

# A scheduling rule with debts (virtual queues) aims this far inside a budget or floor, so that
# finite runs meet it too.
VIRTUAL_QUEUE_MARGIN = 3e-4

# Hidden state

# The default gap is larger here, since in general no finite set of beliefs closes it.
DEFAULT_HIDDEN_GAP = 1e-3
# A mixture of beliefs counts as covering a state's probability once this fraction of it is left.
MIXTURE_REST = 1e-13
# So a mixture equals its belief only approximately, and the bound is weakened by this to allow for
# that.
BELIEF_ROUNDING = 1e-9
# The smallest pivot and the smallest gain in the LP that finds a mixture. Its entries are at most
# 1.
PACKING_PIVOT = 1e-9
