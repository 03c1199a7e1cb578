"""Every tolerance, with its reason. Each is relative unless its comment says otherwise."""

# Double precision

# The distance from 1 to the next double.
EPSILON = 2.0**-52
# Absolute. Below this, products underflow and a number has no digits to rely on.
TINY = 1e-290
# Absolute. Costs are scaled down to this, which leaves room to divide them by VANISHING_LEAK.
GREATEST_COST = 1e150

# The chain of one policy

# Absolute. What stands for 1 - discount when policy iteration works under the average criterion.
# It keeps the values of every policy finite, and lies far below the rounding of any that matter.
VANISHING_LEAK = 1e-150
# The residual left in each state's equation, against that state's own terms.
CHAIN_RESIDUAL = 1e-13
# The same once it stops falling: a state that millions of others lead to sums that many roundings.
LONG_SUM_RESIDUAL = 5e-12
# Two iterations that start the first of these apart end within the second, unless the chain
# nearly falls apart.
SECOND_START, STARTS_AGREE = 1e-6, 1e-11
# Above this discount, a small residual alone does not show that a distribution is right.
LONG_HORIZON = 0.999
# An anchor visited less than this, against the busiest state, costs too many digits.
RARE_ANCHOR = 1e-3
# Keeps a sum of shares such as 5 x 0.1 from falling just short of a percentile.
PERCENTILE_MARGIN = 1e-12

# Policy iteration

# An action must win by this, against its state's value, so that rounding changes no policy.
TIE = 4e-15
# It must also win by this share of the accuracy that was asked for.
TIE_SHARE = 1e-3
# What iteration may leave in a state's Bellman residual, against that state's value.
SWEEP_NOISE = 1e-13
# The leak of the Krylov steps between sweeps, which keeps them finite if a policy has several
# recurrent classes.
STEP_LEAK = 1e-9
# Each refinement leaves every pair this much room, against the values that it corrects. That is
# about the rounding of the correction, the square of EPSILON.
REFINEMENT_ROOM = 1e-30
# States whose gains differ by less than this form a plateau, on which the proof is constant.
PLATEAU = 1e-13
# The plateaus' proof stands unless it loses more than this; a finer one is then tried too.
PLATEAU_LOSS = 1e-11
# Absolute, in slots. A way to an end component need only be roughly the fastest.
STEERING_ACCURACY = 0.1
# Values this many times the largest cost are a difference of gains over VANISHING_LEAK.
SPLIT_VALUES = 1e50

# Certificates

# The gap that a solve must reach unless told otherwise.
DEFAULT_GAP = 1e-8
# The same for the distance of a frontier from its chords.
DEFAULT_FRONTIER_ERROR = 1e-7
# Both bounds move out by this, so that they also hold for the decimal numbers that the stored
# probabilities and costs were rounded from.
DATA_ROUNDING = 1e-13
# No method proves a smaller gap, so no other is tried.
LEAST_GAP = 1e-14

# Budgets and floors

# A bound counts as met within this, against its limit plus what the policy uses.
SLACK = 1e-10
# The policy stays this far inside a bound where it can, so that it provably meets it.
MARGIN = 1e-11
# A bound is reported as binding within this.
BINDING = 1e-6
# Occupation below these may be a solver's noise. The cleanest policy that certifies is returned.
OCCUPATION_NOISE = (1e-9, 1e-12, 0.0)
# A reduced cost of the master LP, computed in doubles, is certainly negative beyond this.
PRICING_NOISE = 1e-14
# A corner of a frontier must stand out from its neighbours' chord by this.
CORNER_NOISE = 1e-11

# LP solvers

# Absolute, on the rescaled LP: the tightest feasibility that the solvers reach reliably.
LP_FEASIBILITY = 1e-9
# Absolute. HiGHS drops matrix entries below this, and allows no lower setting.
LP_SMALLEST_ENTRY = 1e-12
# Bounds that can only just be met are eased by this, as a solver would see no room.
LP_EASING = 1e-7
# A solver whose own objective is further off has failed, whatever the clean-up makes of it.
LP_ERROR = 1e-4
# Absolute. The integer program's feasibility, and the flows that count as its noise.
MIP_FEASIBILITY, MIP_NOISE = 1e-10, 1e-11
# OPI stops when each value changes by no more than its rounding.
OPI_NOISE = 1e-15
