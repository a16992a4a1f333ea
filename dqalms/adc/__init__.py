"""From analog samples to b bits: the gain, the quantizer, and what they cost and distort."""
