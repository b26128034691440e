"""Turn a study into its fits and simulations, and write results to disk and read them back."""
