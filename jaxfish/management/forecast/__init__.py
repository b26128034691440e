"""The projection of a fitted stock under catch options, and the rule that gives advice from it."""
