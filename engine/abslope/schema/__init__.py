"""What a model's inputs are, and how a cell or a record is read as them."""
