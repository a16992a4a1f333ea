"""This package reads an agent's input: a recording, a sound card or a stream.

Each kind of input imports its libraries only when it is chosen.
"""
