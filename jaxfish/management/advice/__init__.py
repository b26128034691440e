"""ICES advice from a fitted model: its settings, its rule and its catch scenarios."""
