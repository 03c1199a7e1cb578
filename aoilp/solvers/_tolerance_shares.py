"""How the tolerance is divided among the sources of error.

A certificate's gap is the sum of the errors of the steps below, so their shares add up to less than
the tolerance. Each is relative to the rate of the cost's absolute value.

    without constraints   2 x unconstrained + 2 x data
    with constraints      2 x pricing + recovery + upper + slack + 2 x data

Policy iteration leaves residuals on both sides of 0, and the data's rounding widens both bounds,
hence the factors of 2. The bound on a ratio takes ``ratio`` in place of 2 x pricing.
"""


class ToleranceShares:
    """Each attribute is the relative error that one step may make."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        # Policy iteration on an unconstrained problem, which gives both bounds.
        self.unconstrained = 0.3 * tolerance
        # Policy iteration at the final prices (Lagrange multipliers), for the lower bound.
        self.pricing = tolerance / 8
        # How far the lower bound on a ratio lies below its estimate.
        self.ratio = tolerance / 4
        # What a simpler policy may cost beyond the best mixture.
        self.recovery = tolerance / 8
        # The upper bound on the returned policy's cost.
        self.upper = tolerance / 8
        # That policy's tiny constraint violations, times their prices.
        self.slack = tolerance / 4
        # The rounding of the model's own numbers, for each of the two bounds.
        self.data = tolerance / 16
        # If a heuristic column saves less than this, the pricing problem is solved in full.
        self.heuristic_column = tolerance / 10
        # A smaller saving ends column generation. It is this small to make the prices exact.
        self.last_column = tolerance / 800
        # The solve for one corner of a frontier, as a share of the frontier's tolerance.
        self.corner = tolerance / 10
        # A corner nearer than this to a frontier's chord is left out.
        self.chord = tolerance / 2
        # A state less probable than this is left out of a grid belief, and treated as observed.
        self.negligible = min(tolerance / 1_000, 1e-6)

    def relaxed(self, has_constraints: bool) -> float:
        """The solve of a belief MDP. With constraints, switching between classes needs more."""
        return self.tolerance / 10 if has_constraints else max(self.tolerance / 1_000, 1e-9)
