"""A trained model: its file and its predictions. Needs numpy and msgspec alone."""
