"""From a study to its fits and simulations, and from results to disk and back."""
