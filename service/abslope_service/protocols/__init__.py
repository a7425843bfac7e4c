"""Each protocol's requests as records, and predictions as its answers. Translation only: no routes."""
