"""What each column of a table is, and the values that it holds."""
