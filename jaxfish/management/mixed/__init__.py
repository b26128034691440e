"""A mixed fishery: stocks by age and sex, in areas whose effort takes them all together."""
