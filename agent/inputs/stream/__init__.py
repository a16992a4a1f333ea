"""This package reads x and d from a pipe, a serial port or a user's Python generator.

Samples pass through ports.py, decoders.py, buffer.py and source.py, and then go to the ADC.
"""
