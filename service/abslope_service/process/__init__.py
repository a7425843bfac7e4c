"""The server's processes: start-up, workers and connections."""
