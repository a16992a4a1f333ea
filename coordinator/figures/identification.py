"""The figure of a run on real inputs."""

import numpy as np
from matplotlib.figure import Figure

from ..saved import SavedRun
from .style import new_figure


def draw_identification(run: SavedRun) -> Figure:
    figure = new_figure(10, 8)
    impulse, frequency, fit = figure.subplots(3)
    figure.suptitle(run.title)
    response, rate = run.impulse_response, run.summary["sample_rate"] or 1.0
    impulse.plot(run.summary["delay_samples"] + np.arange(len(response)), response.real)
    impulse.set(xlabel="Lag (samples)", ylabel="Impulse response")
    size = max(1024, 4 * len(response))
    gain = 20 * np.log10(np.abs(np.fft.fft(response, size)[: size // 2]) + 1e-15)
    frequency.plot(np.arange(size // 2) * rate / size, gain)
    frequency.set(xlabel="Frequency", ylabel="Gain (dB)")
    fit.plot(run.curve["iteration"], run.curve["fit_db"], linewidth=0.8)
    fit.set(xlabel="Sample", ylabel="Fit (dB)")
    return figure
