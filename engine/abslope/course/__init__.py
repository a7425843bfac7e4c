"""One patient's timed readings as records, and the answers over time. Every protocol translates into it."""
