"""`tecfill batch`: filling many files, each in its own process, locally or on a cluster."""
