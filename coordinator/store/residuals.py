"""Write the residual of each recording, which is d minus x filtered by the response, as WAV or CSV."""

from pathlib import Path

import numpy as np

from dqalms.durable import replace_durably
from dqalms.errors import InputError
from dqalms.loading.plan import RunPlan
from dqalms.numeric import Array
from dqalms.platform.filesystem import check_writable
from dqalms.recordings import Recording, residual_blocks
from dqalms.results.folder import write_failure
from dqalms.results.formats import format_cell

MAX_WAV_SAMPLES = 2**30 - 2**10  # 32-bit samples; a longer file needs the 64-bit lengths of RF64


def residual_paths(given: Path, plan: RunPlan, overwrite: bool) -> dict[int, Path]:
    """Return the residual's path for each agent.

    Raise InputError now, before the run, if one cannot be written.
    """
    if given.suffix.lower() not in ("", ".wav", ".csv") or given.is_dir():
        raise InputError(
            f"--residual {given} is neither sound nor a table: give a file that ends in .wav or .csv"
        )
    recordings, paths = plan.recordings, {}
    inputs = {Path(each.track.path).resolve() for take in recordings.values() for each in (take.x, take.d)}
    for k, recording in recordings.items():
        info, suffix = recording.info, given.suffix or (".wav" if recording.info.is_audio else ".csv")
        path = paths[k] = given.with_name(given.stem + (f"-{k + 1}" if len(recordings) > 1 else "") + suffix)
        if suffix.lower() == ".wav" and (info.is_complex or not 1 <= info.sample_rate < 2**29):
            raise InputError(
                f"{info.label} is complex or has no audio sample rate, so it cannot be a WAV file: "
                "end --residual in .csv"
            )
        if path.resolve() in inputs:
            raise InputError(f"{path} is a recording of this run: choose another --residual")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists: choose another --residual, or add --overwrite")
    try:
        given.parent.mkdir(parents=True, exist_ok=True)
        check_writable(given.parent)
    except OSError as error:
        raise InputError(
            f"cannot write to {given.parent} ({error.strerror}): choose another --residual"
        ) from None
    return paths


def write_residual(path: Path, recording: Recording, response: Array, delay: int) -> None:
    import soundfile

    blocks, info = residual_blocks(recording, response, delay), recording.info
    draft = path.with_name(f".{path.name}.draft")
    try:
        if path.suffix.lower() == ".wav":
            form = "WAV" if info.length < MAX_WAV_SAMPLES else "RF64"
            with soundfile.SoundFile(draft, "w", round(info.sample_rate), 1, "FLOAT", format=form) as sound:
                for block in blocks:
                    sound.write(np.nan_to_num(block))
        else:
            with draft.open("w", encoding="utf-8", newline="\n") as table:
                table.write("sample,real,imag\n" if info.is_complex else "sample,residual\n")
                values = (each for block in blocks for each in block.tolist())
                for sample, value in enumerate(values, info.start):
                    imag = f",{'' if np.isnan(value) else format_cell(value.imag)}" if info.is_complex else ""
                    table.write(f"{sample},{format_cell(value.real)}{imag}\n")
        replace_durably(draft, path)
    except (OSError, soundfile.SoundFileError) as error:
        raise write_failure(path, error) from None
    finally:
        draft.unlink(missing_ok=True)
