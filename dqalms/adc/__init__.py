"""This package models the analog-to-digital converter (ADC): its gain, quantizer and distortion."""
