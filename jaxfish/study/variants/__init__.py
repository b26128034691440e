"""All of a study's cases, fitted and set side by side."""
