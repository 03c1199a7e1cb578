"""The linear programs of a constrained MDP, as sparse matrices for every back end.

The dual is the LP over occupation measures x (Manne, 1960; Altman, "Constrained Markov Decision
Processes"). The primal is over values v and the constraints' Lagrange multipliers m.
    dual:    minimise  c x        subject to  A x = b,  D x <= d,  x >= 0
    primal:  maximise  b v - d m  subject to  A' v - D' m <= c,    m >= 0

D x <= d are the budgets and floors. With P the transitions, E the matrix that sums each state's
pairs and a the start distribution, the balance equations A x = b are

    discounted:           (E - discount P') x = a
    average:              (E - P') x = 0,  sum(x) = 1
    average, multichain:  (E - P') x = 0,  E x + (E - P') y = a

where y counts the visits to transient states (Kallenberg, Linear Programming and Finite
Markovian Control Problems). So v holds the discounted values, or the bias and then the gains.

For ratios to a metric t, sum(x) = 1 becomes t x = 1 (Charnes and Cooper). In the multichain form,
E x becomes E (t x), so that each class counts by its probability (Denardo and Fox).

A process that ends uses the discounted form, perhaps with a discount of 1. Its last pairs have no
successors, and there is a column for each state in which it may stop. `read` and `basis` do not
support such a process, because it is reduced to one that never ends before it is solved.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Flags, Floats, Ints, Sparse
from aoilp.chains import Values, end_components
from aoilp.lp._backends import Basis, LinearProgram, LPResult
from aoilp.mdp import MDP
from aoilp.problems import Problem

METHODS = ("dual", "primal")


@dataclass(frozen=True)
class Point:
    """A solution of both LPs, in the signs and units of the problem.

    ``occupation`` sums to 1, and ``visits`` is y, or empty.
    """

    occupation: Floats
    visits: Floats
    values: Values
    multipliers: Floats
    rate: float


class Formulation:
    """Both LPs of a problem. The options change the scale, but not the optimal policy.

    Args:
        everywhere: Give every state a weight of 1, in place of the start distribution. This makes
            all values right and the dual far less degenerate, but is wrong under constraints.
        rescale: Scale the costs and the constrained metrics to be near 1, which is what solvers'
            tolerances assume.
        unit_mass: Let x sum to 1. Otherwise it sums to the (effective) horizon.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        everywhere: bool = False,
        rescale: bool = False,
        unit_mass: bool = False,
    ) -> None:
        self.problem, self._everywhere = problem, everywhere
        mdp = problem.mdp
        self.is_average, span = problem.criterion.is_average, problem.criterion.span
        self.is_multichain = self.is_average and len(end_components(mdp).numbers) > 1
        self.pairs, self.stops = problem.criterion.ending(mdp, problem.judged)
        shrink = span if unit_mass else 1.0
        self._weights = (np.ones(mdp.n_states) if everywhere else mdp.start) / shrink
        self._mass = float(self._weights.sum()) * span
        if problem.per:
            self._mass = _typical(mdp.metrics[problem.per]) if rescale else 1.0
        self._cost_unit = _typical(problem.cost) if rescale else 1 / shrink
        self._constraint_units = np.array(
            [_typical(mdp.metrics[c.metric]) if rescale else 1.0 for c in problem.constraints]
        )

    def program(self, method: str) -> LinearProgram:
        (flow, supply), (uses, levels) = self._balance, self._constraint_rows
        cost, sign = self.pad(self.problem.cost / self._cost_unit), self.problem.sign
        if method == "dual":
            return LinearProgram(
                objective=sign * cost,
                matrix=sparse.vstack([flow, uses], format="csc") if len(levels) else flow,
                rhs=np.concatenate([supply, levels]),
                n_equalities=len(supply),
                maximize=sign < 0,
            )
        # The sign on v makes it the values of the metric itself, also when that is maximised.
        return LinearProgram(
            objective=np.concatenate([supply, -sign * levels]),
            matrix=sparse.hstack([sign * flow.T, -uses.T], format="csr"),
            rhs=cost,
            n_free=len(supply),
            maximize=sign > 0,
        )

    def read(self, method: str, outcome: LPResult) -> Point:
        problem, n_states = self.problem, self.problem.mdp.n_states
        supply, levels = self._balance[1], self._constraint_rows[1]
        if method == "dual":
            x = outcome.variables
            v, multipliers = np.split(problem.sign * outcome.duals, [len(supply)])
            multipliers = -multipliers
            optimum = float(x @ self.pad(problem.cost))
        else:
            x = problem.sign * outcome.duals
            v, multipliers = np.split(outcome.variables, [len(supply)])
            v = problem.sign * v
            optimum = float(v @ supply - multipliers @ levels) * self._cost_unit
        h, gains = np.split(v * self._cost_unit, [n_states])
        if self.is_average:
            values = Values(gains[:n_states] if self.is_multichain else float(gains[0]), h)
        else:
            values = Values((1 - problem.discount) * float(h[0]), h - h[0])
        rate = optimum / self._mass
        if self._everywhere and (self.is_multichain or not self.is_average):
            rate = values.rate_from_start(problem.mdp, problem.discount)
        n_pairs, flows = problem.mdp.n_pairs, np.maximum(x, 0.0)
        flows /= flows[:n_pairs].sum() or 1.0
        occupation, visits = flows[:n_pairs], flows[n_pairs : 2 * n_pairs]
        multipliers = np.maximum(multipliers, 0.0) * self._cost_unit / self._constraint_units
        return Point(occupation, visits, values, multipliers, rate)

    def basis(self, method: str, choice: Ints, anchors: Ints, extra: Ints, tight: Flags) -> Basis:
        """Return the basis of a deterministic policy, plus the ``extra`` pairs.

        There is one extra pair for each binding constraint, and ``tight`` marks those constraints.
        Under the average criterion, each recurrent class makes one balance row redundant: that of
        its state in ``anchors``.
        """
        n_rows, n_columns = self._balance[0].shape
        columns, rows = np.zeros(n_columns, dtype=bool), np.zeros(n_rows, dtype=bool)
        columns[choice] = columns[extra] = True
        rows[anchors] = True
        if self.is_multichain:
            columns[self.problem.mdp.n_pairs + np.delete(choice, anchors)] = True
        rows = np.concatenate([rows, ~tight])
        return Basis(columns, rows) if method == "dual" else Basis(~rows, ~columns)

    def pad(self, per_pair: Floats) -> Floats:
        """Extend coefficients of x with zeros for y."""
        return np.pad(per_pair, (0, self._balance[0].shape[1] - len(per_pair)))

    @cached_property
    def _balance(self) -> tuple[Sparse, Floats]:
        mdp = self.problem.mdp
        owners = state_sums(mdp)
        if not self.is_average:
            return self._discounted_balance(owners), self._weights
        net = owners - mdp.transitions.T
        per, zeros = self.problem.per, np.zeros(mdp.n_states)
        time = mdp.metrics[per] / self._mass if per else np.ones(mdp.n_pairs)
        total = sparse.csc_array(time[None])
        if not self.is_multichain:
            rhs = np.append(zeros, 1.0 if per else self._mass)
            return sparse.vstack([net, total], format="csc"), rhs
        both = sparse.block_array([[net, None], [owners * time, net]], format="csc")
        return both, np.concatenate([zeros, self._weights])

    def _discounted_balance(self, owners: Sparse) -> Sparse:
        """A state that no proper policy reaches gets the row  -E x - P' x = 0,  so none enters."""
        mdp, is_kept = self.problem.mdp, np.zeros(self.problem.mdp.n_states, dtype=bool)
        is_kept[mdp.pair_state[self.pairs]] = True
        goes_on = self.problem.discount * is_kept[mdp.pair_state]
        goes_on[self.problem.criterion.last_pairs(mdp)] = 0.0
        net = sparse.diags_array(np.where(is_kept, 1.0, -1.0)) @ owners
        net = net - mdp.transitions.T @ sparse.diags_array(goes_on)
        stopping = sparse.eye_array(mdp.n_states, format="csc")[:, self.stops]
        return sparse.hstack([net, stopping], format="csc")

    @cached_property
    def _constraint_rows(self) -> tuple[Sparse, Floats]:
        problem = self.problem
        uses = np.zeros((len(problem.constraints), self._balance[0].shape[1]))
        for row, each, unit in zip(uses, problem.constraints, self._constraint_units, strict=True):
            row[: problem.mdp.n_pairs] = problem.mdp.metrics[each.metric] * (each.sign / unit)
        return sparse.csc_array(uses), problem.limits * self._mass / self._constraint_units


def state_sums(mdp: MDP) -> Sparse:
    """Return E, of shape (S, L)."""
    layout = (np.ones(mdp.n_pairs), mdp.pair_state, np.arange(mdp.n_pairs + 1, dtype=np.int32))
    return sparse.csc_array(layout, shape=(mdp.n_states, mdp.n_pairs))


def _typical(amounts: Floats) -> float:
    """Return the power of two nearest the median nonzero size. Dividing by it is exact."""
    sizes = np.abs(amounts[amounts != 0])
    return float(2.0 ** np.round(np.log2(np.median(sizes)))) if len(sizes) else 1.0
