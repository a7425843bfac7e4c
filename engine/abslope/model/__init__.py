"""A trained model: its schema, its file and its predictions. Needs neither numba nor scikit-learn."""
