"""One reader for each format. Each loads its library only when a file needs it."""
