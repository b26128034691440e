"""ICES reference points: Blim from the stock-recruit pairs, and the F points from long-term simulations."""
