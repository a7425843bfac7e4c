"""The simulation study of the paper, and the methods that it compares."""
