"""The steps of `refpoints`, from a fit or from plain tables to the reference points and their tables."""
