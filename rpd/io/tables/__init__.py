"""CSV files, workbooks and DataFrames, and what users list in them."""
