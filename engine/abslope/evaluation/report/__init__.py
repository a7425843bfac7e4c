"""An evaluation or a validation as one self-contained HTML page."""
