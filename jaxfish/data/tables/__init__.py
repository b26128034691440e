"""Tables of text cells, from text files, workbooks and DataFrames, and what their titles mean."""
