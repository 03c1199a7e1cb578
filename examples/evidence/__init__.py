"""Seeded models as users write them, and an oracle to judge `aoilp.solve` on them.

With the folder ``examples`` on the path, ``evidence.generator.draw(seed)`` gives one case, which
``aoilp.solve(case.mdp, **case.arguments)`` solves. `run.py` judges thousands of them.
"""
