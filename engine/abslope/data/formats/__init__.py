"""Each kind of file or frame, as numbered rows of text."""
