"""Which rows of a table are patients, and which belong to one."""
