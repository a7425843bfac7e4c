"""Answers and outcomes in a database, by which a model is judged in use. Imported only where one is set."""
