"""The annual state-space Pella-Tomlinson model."""
