"""This package provides the analog x and d before the ADC, and small streaming filters."""
