"""What the missing values may be, given the observed ones."""
