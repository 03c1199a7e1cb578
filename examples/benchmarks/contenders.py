"""Each solver behind one interface.

A contender takes an MDP and a discount, converts the MDP to its own form, and returns its variants.
A variant takes a relative tolerance, does any set-up, and returns the work to be timed, which
gives the value of each state or a function that fetches them.
"""

import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import sparse

import aoilp


def ours(mdp, discount, size, method="accelerated"):
    def work():
        return aoilp.solve(mdp, discount, average=discount is None, method=method).values

    return {method: lambda tolerance: work}


def quantecon(mdp, discount, size):
    from quantecon.markov import DiscreteDP

    if discount is None:
        return {}
    matrix = sparse.csr_matrix(mdp.transitions)
    indices = (np.array(mdp.pair_state), np.array(mdp.pair_action, dtype=np.int32))
    problem = DiscreteDP(-mdp.metrics["cost"], matrix, discount, *indices)

    def variant(k, tolerance):
        return lambda: -problem.solve("mpi", epsilon=tolerance * size, max_iter=10**6, k=k).v

    return {f"mpi, k={k}": partial(variant, k) for k in (20, 10, 50)}


def mdpsolver(mdp, discount, size):
    import mdpsolver

    def by_state(per_pair):
        ends = np.cumsum(np.bincount(mdp.pair_state)).tolist()
        return [per_pair[begin:end] for begin, end in pairwise([0, *ends])]

    def by_pair(entries):
        entries, ends = entries.tolist(), mdp.transitions.indptr.tolist()
        return [entries[begin:end] for begin, end in pairwise(ends)]

    data = {
        "rewards": by_state((-mdp.metrics["cost"]).tolist()),
        "tranMatProbs": by_state(by_pair(mdp.transitions.data)),
        "tranMatColumns": by_state(by_pair(mdp.transitions.indices)),
    }

    def values(model):
        h = -np.array(model.getValueVector())
        if discount is not None:
            return h
        # It reports no gain, but one step of its policy on its values gives it.
        pairs = np.searchsorted(mdp.pair_state, range(mdp.n_states)) + model.getPolicy()
        return mdp.metrics["cost"][pairs] + mdp.transitions[pairs] @ h - h

    def variant(steps, tolerance):
        model = mdpsolver.model()  # a used one would start from its last answer
        model.mdp(discount=discount or 0.99, **data)
        criterion = "average" if discount is None else "discounted"

        def work():
            model.solve("mpi", tolerance * size, criterion=criterion, parIterLim=steps)
            return partial(values, model)

        return work

    return {f"mpi, {steps} steps": partial(variant, steps) for steps in (100, 10)}


def storm(mdp, discount, size):
    import stormpy

    only_cost = {"cost": mdp.metrics["cost"]}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mdp.drn")
        aoilp.export(aoilp.MDP.from_pairs(mdp.pair_state, mdp.transitions, only_cost), path)
        model = stormpy.build_model_from_drn(str(path))
    goal = "LRA" if discount is None else f"Cdiscount={discount}"
    formula = stormpy.parse_property(f'R{{"cost"}}min=? [{goal}]')

    def variant(tolerance):
        environment = stormpy.Environment()
        environment.solver().min_max().precision = stormpy.Rational(tolerance)
        return lambda: (
            stormpy.model_checking(model, formula, environment=environment).get_value_vector
        )

    return {"default method": variant}


def cold_highs(mdp, discount, size):
    """The dual LP with a weight on every state, which HiGHS solves faster than the primal.

    Presolve slows it severalfold. Without presolve, weights of 1 make it call the LP infeasible.
    """
    import highspy

    owners = sparse.csc_array((np.ones(mdp.n_pairs), (mdp.pair_state, np.arange(mdp.n_pairs))))
    matrix = (owners - discount * mdp.transitions.T).tocsc()
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_ = np.array(mdp.metrics["cost"]), np.zeros(mdp.n_pairs)
    lp.col_upper_ = np.full(mdp.n_pairs, np.inf)
    lp.row_lower_ = lp.row_upper_ = np.full(mdp.n_states, 1 - discount)
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data

    def variant(options, _):  # both end at a vertex, whatever the tolerance
        highs = highspy.Highs()
        for name, value in {"output_flag": False, "presolve": "off", **options}.items():
            highs.setOptionValue(name, value)
        highs.passModel(lp)

        def work():
            highs.run()
            return lambda: highs.getSolution().row_dual

        return work

    algorithms = {"interior point": {"solver": "ipm"}}
    if mdp.n_states < 20_000:  # beyond that, simplex is far behind
        algorithms["primal simplex"] = {"solver": "simplex", "simplex_strategy": 4}
    return {name: partial(variant, options) for name, options in algorithms.items()}


CONTENDERS = {
    "aoilp": ours,
    "QuantEcon": quantecon,
    "mdpsolver": mdpsolver,
    "Storm": storm,
    "aoilp, warm HiGHS": partial(ours, method="dual"),
    "Cold HiGHS": cold_highs,
}
PEERS = ("QuantEcon", "mdpsolver", "Storm", "Cold HiGHS")
