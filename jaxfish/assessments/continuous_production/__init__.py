"""The continuous-time surplus production model with random F, as in SPiCT."""
