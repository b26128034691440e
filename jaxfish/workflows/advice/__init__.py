"""The steps of `advice`, from a study to the tables of its advice sheet."""
