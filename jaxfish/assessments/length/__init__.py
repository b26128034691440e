"""The length-transition model, for stocks that cannot be aged. See docs/length.md."""
