"""This package hides the differences between Linux, macOS and Windows."""
