"""Tapes: functions written out as lists of scalar operations, which need no compilation of their own.

Compiling a model takes XLA far longer than one fit takes to run. So a single fit is run as TMB runs it.
The model is recorded in a `graph.Graph`, and `derivatives` adds the derivatives to that graph. `assembly`
keeps the operations that are needed, and `interpreter` runs them with a small program that is the same
for every model.
"""
