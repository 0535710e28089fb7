"""Each module is a benchmark that prints a table. Speed is given as a ratio to a peer in the same run."""
