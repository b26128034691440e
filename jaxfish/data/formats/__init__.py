"""The files of other programs: ASAP, Stock Synthesis, SAM and the Lowestoft format."""
