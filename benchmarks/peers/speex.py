"""SpeexDSP's echo canceller, which is C, through ctypes. Debian: libspeexdsp1."""

import ctypes
import ctypes.util

import numpy as np

LIBRARY = ctypes.util.find_library("speexdsp")
SET_SAMPLING_RATE = 24


def cancelled(x, d, taps, block, rate):
    """Return d after echo cancellation. The inputs and the result are int16."""
    speex = ctypes.CDLL(LIBRARY)
    speex.speex_echo_state_init.restype = ctypes.c_void_p
    state, left = ctypes.c_void_p(speex.speex_echo_state_init(block, taps)), np.zeros_like(d)
    speex.speex_echo_ctl(state, SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(rate)))
    addresses = [each.ctypes.data for each in (d, x, left)]
    for at in range(0, x.nbytes - 2 * block + 1, 2 * block):
        speex.speex_echo_cancellation(state, *(ctypes.c_void_p(address + at) for address in addresses))
    speex.speex_echo_state_destroy(state)
    return left
