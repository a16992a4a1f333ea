"""Any sensor: lines or raw samples from a pipe or a serial port, or what a Python function yields.

ports.py → text_lines.py or raw_samples.py ┐
                              generated.py ┴→ pump.py → sensor.py → the ADC
"""
