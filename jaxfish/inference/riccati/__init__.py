"""Newton's method year by year, for a deterministic model with yearly parameters.

Each year's parameters act on later years only through the state. So they can be eliminated from the
last year backwards (a Riccati recursion), which leaves a small dense matrix in the parameters that
all years share. The pivots are those of the exact Hessian, at a cost that is linear in the years.
"""
