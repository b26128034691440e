"""The fit of one problem on a tape, which is ready far sooner than a compiled program.

It takes the same steps as `estimate.estimate` and has the same outputs. `recording` puts a model and its
derivatives on a tape, `marginal` adds the Laplace approximation, and `search` runs the fit.
"""
