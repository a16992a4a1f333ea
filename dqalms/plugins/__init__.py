"""Users' own code: rules that enrol by name, the files that hold them, and whose line an error is."""
