"""De Moor's (2020) age-structured model of two components, in which a parasite tags fish that move."""
