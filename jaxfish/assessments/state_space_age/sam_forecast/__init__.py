"""The short-term forecast of the R package stockassessment (SAM), with that package's arguments."""
