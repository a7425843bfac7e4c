"""From a table to a dataset or to answers, in stages: format, layout, cells and columns."""
