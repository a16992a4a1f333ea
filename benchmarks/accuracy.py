"""The manual's figures for vanvleck, RLS, prediction, links, emphasis and a room. All are seeded.

Name the parts to run, or none for all: about ten minutes. `speech` and `sounds` need espeak-ng, and
`recordings`, `emphasis` and `room` the outside test data.
"""

import itertools
import sys
import time

import measuring  # noqa: F401  (one BLAS thread, and the path to the rigs)
import numpy as np
import soundfile
from rigs.echo import ECHO_PATH, echo
from rigs.rooms import noise_in
from rigs.speech import PATHS, VOICES, echo_path, speech
from scipy import signal
from support import ROOT, SHARED, misalignment_db

import dqalms
from dqalms.results.room import reverberation

DEPTHS = (1, 2, 3)
ALL_DEPTHS = (1, 2, 3, 4, 6, 8, "full")
PAIR = ("vanvleck", "dqa-lms")
STEPS = (0.003, 0.005, 0.007, 0.01, 0.015, 0.02, 0.03)
INPUTS = {
    "The paper's": {},
    "AR(1) at 0.9": {"signal.correlation": 0.9},
    "One dominant tap": {"system.response": [0, 0, 0.95, 0.3, 0, 0, 0, 0]},
}


def row(*cells):
    print("|", " | ".join(f"{c:.1f}" if isinstance(c, float) else str(c) for c in cells), "|", flush=True)


def msd(**options):
    return dqalms.simulate(**{"trials": 100} | options).steady_state_msd_db


def at_best_step(**options):
    level, step = min((msd(step_size=step, **options), step) for step in STEPS)
    return f"{level:.1f} (μ = {step})"


def paper():
    depths = (*DEPTHS, "full")
    row("MSD in dB", *depths)
    row("dqa-lms", *(msd(bits=b) for b in depths))
    row("dqa-lms, best step", *(at_best_step(bits=b) for b in depths))
    row("dqa-lms, best step, auto gain", *(at_best_step(bits=b, gain="auto") for b in depths))
    short = {"algorithm.memory": 64}
    row("vanvleck, memory 64", *(msd(algorithm="vanvleck", bits=b, **short) for b in depths))
    row("vanvleck", *(msd(algorithm="vanvleck", bits=b) for b in depths))
    seeds = (max(msd(algorithm="vanvleck", bits=b, seed=seed) for seed in range(1, 6)) for b in depths)
    row("vanvleck, worst of seeds 1 to 5", *seeds)


def converters():
    row("MSD in dB at 2 / 3 bits", "lloyd-max", "uniform")
    for algorithm, gain in (("dqa-lms", "fixed"), ("vanvleck", "auto"), ("vanvleck", "fixed")):
        runs = (
            {"algorithm": algorithm, "gain": gain, "quantizer": name} for name in ("lloyd-max", "uniform")
        )
        row(
            f"{algorithm}, {gain} gain",
            *(" / ".join(f"{msd(bits=b, **run):.1f}" for b in (2, 3)) for run in runs),
        )
    row("vanvleck, fixed gain, full resolution", msd(algorithm="vanvleck", gain="fixed", bits="full"))


def inputs():
    row("MSD in dB at 1 / 2 / 3 bits", "dqa-lms", "vanvleck", "vanvleck, 20,000 iterations")
    runs = {}, {"algorithm": "vanvleck"}, {"algorithm": "vanvleck", "iterations": 20_000, "trials": 20}
    for name, options in INPUTS.items():
        row(name, *(" / ".join(f"{msd(bits=b, **options, **run):.1f}" for b in DEPTHS) for run in runs))


def change():
    row("Bits", "dqa-lms's steady state", "Iterations until vanvleck is below it", "vanvleck after 500")
    schedule = [{"at": 1000, "action": "new-system"}]
    for bits in DEPTHS:
        level = msd(bits=bits)
        after = dqalms.simulate(algorithm="vanvleck", bits=bits, trials=100, schedule=schedule).msd_db[1000:]
        row(bits, level, np.flatnonzero(after >= level)[-1] + 2, after[499])


def recordings():
    path = ECHO_PATH
    row("Misalignment in dB, vanvleck / dqa-lms", *ALL_DEPTHS)
    for pattern in ("noise-*", "noise-1", "speech-*", "speech-1", "speech-2", "speech-3"):
        files = [{"recording": file} for file in sorted(SHARED.glob(f"echo/{pattern}.wav"))]
        runs = ([dqalms.simulate(inputs=files, algorithm=a, bits=b) for a in PAIR] for b in ALL_DEPTHS)
        row(pattern, *(" / ".join(f"{misalignment_db(r.estimate, path):.1f}" for r in two) for two in runs))
    call = {
        "recording": SHARED / "room/call-loudspeaker.wav",
        "d_recording": SHARED / "room/call-microphone.wav",
    }
    fits = (dqalms.simulate(inputs=[call], taps=512, delay="auto", algorithm=a).fit_db for a in PAIR)
    row("Fit of a call with drifting clocks, 3 bits", " / ".join(f"{fit:.1f}" for fit in fits))


def both(x, d, path, bits):
    results = (dqalms.identify(x, d, algorithm=a, bits=bits, taps=len(path), delay=0) for a in PAIR)
    return [misalignment_db(each.estimate, path) for each in results]


def synthetic_speech():
    rng = np.random.default_rng(1)
    levels = []
    for voice, kind in itertools.product(VOICES, PATHS):
        x, path = speech(voice), echo_path(kind, rng)
        d = echo(x, path, len(levels), noise_db=rng.choice([-20, -30, -40]))
        levels.append([both(x, d, path, bits) for bits in ALL_DEPTHS])
    ours, theirs = np.moveaxis(levels, -1, 0)
    row(f"Misalignment in dB over {len(levels)} cases", *ALL_DEPTHS)
    row("dqa-lms, median", *np.median(theirs, axis=0))
    row("vanvleck, median", *np.median(ours, axis=0))
    row("vanvleck's smallest lead", *np.min(theirs - ours, axis=0))


def sounds():
    rng = np.random.default_rng(0)
    path, other = echo_path("dense", rng), echo_path("ringing", rng)
    n, talk = np.arange(40_000), speech(VOICES[0])
    cases = {
        name: (x, echo(x, path))
        for name, x in {
            "Sweep": signal.chirp(n % 10_000, 0.001, 10_000, 0.49),
            "Random ±1": rng.choice([-1.0, 1.0], len(n)),
            "Student's t, 3 degrees": rng.standard_t(3, len(n)),
            "Square wave": np.sign(np.sin(0.05 * n + 0.1)),
            "One tone": np.sin(0.3 * n),
        }.items()
    }
    d = echo(talk, path)
    cases["Speech, path replaced halfway"] = np.tile(talk, 2), np.r_[echo(talk, other, 1), d]
    burst = 10 * d.std() * rng.standard_normal(8000)
    cases["Speech, 1 s of noise 20 dB above d"] = talk, d + np.pad(burst, (40_000, len(d) - 48_000))
    row("Misalignment in dB, vanvleck / dqa-lms", 1, 3, "full")
    for name, (x, d) in cases.items():
        row(name, *("{:.1f} / {:.1f}".format(*both(x, d, path, bits)) for bits in (1, 3, "full")))


def rls():
    row("Algorithm", "Bits", "Labels rescaled", "Not rescaled")
    for name, bits in [("drls", "full"), *itertools.product(("drls", "dqa-rls"), DEPTHS)]:
        adcs = ({"bits": bits, "rescale_labels": rescale} for rescale in (True, False))
        curves = [
            dqalms.simulate(ROOT / "examples/rls-network.toml", algorithm=name, adc=adc).msd_db
            for adc in adcs
        ]
        row(name, bits, *(f"{10 * np.log10(np.mean(10 ** (curve[-200:] / 10))):.2f}" for curve in curves))


def emphasis():
    inputs = [{"recording": file} for file in sorted((SHARED / "echo").glob("speech-*.wav"))]
    row("dB by which auto emphasis lowers the misalignment", 1, 2, 3, 4)
    for name in ("dqa-lms", "dqa-rls", "vanvleck"):
        cells = []
        for bits in (1, 2, 3, 4):
            found = (
                dqalms.simulate(inputs=inputs, algorithm=name, bits=bits, emphasis=e) for e in ("off", "auto")
            )
            off, auto = (misalignment_db(each.estimate, ECHO_PATH) for each in found)
            cells.append(off - auto)
        row(name, *cells)


def links():
    def run(**options):
        result = dqalms.simulate(**{"trials": 100} | options)
        counts = (
            sum(agent[key] for agent in result.summary["agents"]) for key in ("payload_bytes", "wire_bytes")
        )
        return result.steady_state_msd_db, *(count / 1e6 for count in counts)

    row("Link bits", "The MSD rises by", "MB of payload", "MB on the wire", "The same, one trial")
    full = run()[0]
    for bits in ("full", 2, 1):
        level, payload, wire = run(link_bits=bits)
        row(bits, level - full, payload, wire, run(link_bits=bits, trials=1)[2])
    row("2, a tenth lost", run(link_bits=2, network={"link_loss": 0.1})[0] - full)
    row("No cooperation", run(weights="none")[0] - full)


def room():
    truth, rate = soundfile.read(SHARED / "room/seminar-room.wav")
    truth, taps = truth / np.linalg.norm(truth), 32_768

    def octaves(response):
        found = reverberation(response, rate, [(0, 0.5)])
        return (f"{each.hz} Hz: {each.seconds or np.nan:.2f} s, {each.range_db:.0f} dB" for each in found)

    row("Bits", "Misalignment", "Verdict", "Each octave's reverberation time, and its peak over its floor")
    row("The true response", *octaves(truth[:taps]))
    for bits in (*DEPTHS, "full"):
        result = dqalms.identify(*noise_in(truth, 20 * rate), taps=taps, bits=bits)
        response = result.impulse_response.real
        error = misalignment_db(np.pad(response, (0, len(truth) - taps)), truth)
        row(bits, error, result.verdict, *octaves(response))


def prediction():
    curves = [("dlms", "full"), *itertools.product(("dlms", "dqa-lms"), DEPTHS)]
    row("Algorithm", "Bits", "Bias", "Variance", "Predicted", "Predicted less simulated")
    for name, bits in curves:
        p = dqalms.predict(algorithm=name, bits=bits, trials=100)
        row(
            name,
            bits,
            p.bias_db,
            p.variance_db,
            f"{p.steady_state_msd_db:.2f}",
            f"{p.steady_state_msd_db - msd(algorithm=name, bits=bits):+.2f}",
        )
    variations = {
        "auto gain": [{"gain": "auto"}],
        "topologies": [
            {"topology": name} for name in ("ring", "line", "star", "grid", "complete", "small-world")
        ],
        "weights": [{"weights": rule} for rule in ("uniform", "relative-degree", "none")],
        "steps 0.005 to 0.02": [{"step_size": 0.005, "iterations": 12_000}, {"step_size": 0.02}],
        "step 0.1": [{"step_size": 0.1}],
        "step 0.15": [{"step_size": 0.15}],
        "step 0.2": [{"step_size": 0.2}],
        "real": [{"signal.kind": "real"}],
        "exchange every 4, 16": [{"exchange_every": 4}, {"exchange_every": 16}],
        "32 taps, step 0.01": [{"taps": 32, "step_size": 0.01}],
        "AR(1) at 0.9, step 0.005": [{"signal.correlation": 0.9, "step_size": 0.005, "iterations": 12_000}],
    }
    row("Variation", "Largest error in dB, predicted less simulated")
    for label, choices in variations.items():
        errors = []
        for options, (name, bits) in itertools.product(choices, [curves[0], curves[1], *curves[4:]]):
            scenario = dqalms.load_scenario(algorithm=name, bits=bits, trials=30, **options)
            errors.append(
                dqalms.predict(scenario).steady_state_msd_db - dqalms.simulate(scenario).steady_state_msd_db
            )
        row(label, f"{max(errors, key=abs):+.2f}")
    for nodes in (20, 100, 200):
        scenario, began = dqalms.load_scenario(nodes=nodes, trials=100), time.process_time()
        dqalms.predict(scenario)
        row(f"Processor seconds for {nodes} agents", f"{time.process_time() - began:.2f}")


PARTS = {
    "paper": paper,
    "converters": converters,
    "inputs": inputs,
    "change": change,
    "recordings": recordings,
    "speech": synthetic_speech,
    "sounds": sounds,
    "rls": rls,
    "emphasis": emphasis,
    "links": links,
    "room": room,
    "prediction": prediction,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        print(f"\n{part}")
        if part in ("recordings", "emphasis", "room") and not SHARED.exists():
            print("skipped: set DQALMS_TEST_DATA to the folder of the outside test data")
        else:
            PARTS[part]()
