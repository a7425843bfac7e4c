"""The HTTP routes, one module for each way in."""
