"""The textbook shapes that trouble MDP solvers. Each has ``cost`` or ``reward``, and ``effort``."""

import numpy as np
from scipy import sparse

import aoilp


def slippery_grid(side, slip, holes, goal, layout):
    """A walk that ends in a hole or in the far corner; a careful step slips a tenth as often.

    ``goal`` is "arrive" (a reward of 1, once), "stay" (1 in each slot there) or "hurry" (a cost
    for each step, and for each slot in a hole).
    """
    is_hole, corner = np.random.default_rng(layout).random((side, side)) < holes, (side - 1,) * 2
    is_hole[0, 0] = is_hole[corner] = False
    steps = [(*way, care) for way in ((0, 1), (1, 0), (0, -1), (-1, 0)) for care in (0, 1)]

    def actions(place):
        return ["rest"] if place == corner or is_hole[place] else steps

    def paid(place, after, care):
        if goal == "hurry":
            return {"cost": (place != corner) * (1 + care), "effort": care}
        return {"reward": after == corner and (goal == "stay" or place != corner), "effort": care}

    def transitions(place, action):
        if action == "rest":
            yield 1, place, paid(place, place, 0)
            return
        down, right, care = action
        aside = slip / (20 if care else 2)
        for chance, x, y in (
            (1 - 2 * aside, down, right),
            (aside, right, down),
            (aside, -right, -down),
        ):
            after = (min(max(place[0] + x, 0), side - 1), min(max(place[1] + y, 0), side - 1))
            yield chance, after, paid(place, after, care)

    return aoilp.explore((0, 0), actions, transitions)


def errand(stages, p, setback, bonus, upkeep):
    """Stages to pass, slowly or at a risk, before a final state that costs ``upkeep`` for ever."""

    def transitions(stage, rush):
        if stage == stages:
            return [(1, stage, {"cost": upkeep, "effort": 0})]
        ahead, back = min(stage + 1 + rush, stages), max(stage - setback * rush, 0)
        return [
            (p, ahead, {"cost": 1 + rush / 2 - bonus * (ahead == stages), "effort": rush}),
            (1 - p, back, {"cost": 1 + rush / 2, "effort": rush}),
        ]

    return aoilp.explore(0, lambda stage: (0, 1) if stage < stages else (0,), transitions)


def river(length, forward=0.35, back=0.05):
    """The current leads to a small reward, and swimming against it to a large one."""

    def transitions(place, swim):
        if not swim:
            return [(1, max(place - 1, 0), {"reward": 0.005 * (place == 0), "effort": 0})]
        paid = {"reward": place == length - 1, "effort": 1}
        return [
            (forward, min(place + 1, length - 1), paid),
            (back, max(place - 1, 0), paid),
            (1 - forward - back, place, paid),
        ]

    return aoilp.explore(0, lambda place: (0, 1), transitions)


def gambler(goal, p, purse):
    """Stakes up to ruin or the goal. Near a fair coin, and near the goal, they almost tie."""

    def actions(held):
        return range(1, min(held, goal - held) + 1) if 0 < held < goal else [0]

    def transitions(held, stake):
        paid = {"reward": held == goal, "effort": stake > 1}
        return [(p, held + stake, paid), (1 - p, held - stake, paid)]

    return aoilp.explore(purse, actions, transitions)


def ladders(height, p, climb):
    """Two ladders with final tops, one of which pays. A fall returns to the foot of both."""

    def transitions(rung, grip):
        paid = {"reward": rung == height, "effort": grip}
        if abs(rung) == height:
            return [(1, rung, paid)]
        if rung == 0:
            return [(p, 1, paid), (1 - p, -1, paid)]
        up = climb + 0.01 * grip
        return [(up, rung + (1 if rung > 0 else -1), paid), (1 - up, 0, paid)]

    return aoilp.explore(0, lambda rung: (0, 1) if rung == 1 else (0,), transitions)


def queue(places, arrival, price, control):
    """A queue that pays ``price`` a slot to turn arrivals away, or to serve faster."""
    jobs, effort = np.divmod(np.arange(2 * places), 2)
    if control == "admission":
        up, down = arrival * (1 - effort), np.full(len(jobs), 1 - arrival)
        cost = jobs + price * ((effort == 1) | (jobs == places - 1))
    else:
        up, down = np.full(len(jobs), arrival), (1 - arrival) * np.where(effort, 1, 0.7)
        cost = jobs + price * effort
    after = np.clip(np.concatenate([jobs + 1, jobs - 1, jobs]), 0, places - 1)
    chances = np.concatenate([up, down, 1 - up - down])
    moves = sparse.coo_array((chances, (np.tile(np.arange(2 * places), 3), after)))
    return aoilp.MDP.from_pairs(jobs, moves, {"cost": cost, "effort": effort})


def tandem(side, arrival, price):
    """Two queues in a row, and a helper who can speed up either."""

    def transitions(jobs, helped):
        first, second = jobs
        paid = {"cost": first + 2 * second + price * bool(helped), "effort": bool(helped)}
        passes, leaves = (0.31 + 0.07 * (helped == server) for server in (1, 2))
        yield arrival, (min(first + 1, side - 1), second), paid
        yield passes, (first - 1, second + 1) if first and second < side - 1 else jobs, paid
        yield leaves, (first, max(second - 1, 0)), paid
        yield 1 - arrival - passes - leaves, jobs, paid

    return aoilp.explore((0, 0), lambda jobs: (0, 1, 2), transitions)


def forbidden_actions(size, fine, layout):
    """A random MDP in which a huge cost rules out some actions, though never a state's last."""
    random, n_pairs = np.random.default_rng(layout), 4 * size
    chances = random.dirichlet(np.ones(3), n_pairs).ravel()
    places = (np.arange(3 * n_pairs) // 3, random.integers(0, size, 3 * n_pairs))
    cost, effort, lots = random.random((3, n_pairs))
    owner, action = np.divmod(np.arange(n_pairs), 4)
    metrics = {"cost": np.where((lots < 0.3) & (action < 3), fine, cost), "effort": effort}
    moves = sparse.coo_array((chances, places), shape=(n_pairs, size))
    return aoilp.MDP.from_pairs(owner, moves, metrics)
