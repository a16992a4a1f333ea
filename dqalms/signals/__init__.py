"""What stands before the ADC: sources of analog x and d, and small streaming filters."""
