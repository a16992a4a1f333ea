"""Any sensor: lines or raw samples from a pipe or a serial port, or what a Python function yields.

ports.py → decoders.py → pump.py → sensor.py → the ADC
"""
