"""De Moor's (2020) age-structured model of two components, with a parasite that tags the movers."""
