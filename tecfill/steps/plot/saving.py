"""Saving a drawing as a still picture, a GIF or an MP4. The same input gives the same bytes."""

from __future__ import annotations

import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from tecfill.engine.problem import Progress
from tecfill.errors import DataError, UsageError
from tecfill.steps.plot.figures import Drawing
from tecfill.steps.plot.request import PlotRequest

_STILL_DPI, _ANIMATION_DPI = 300, 150
_UNDATED: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def save(drawing: Drawing, path: Path, request: PlotRequest, progress: Progress) -> None:
    """Save in the format of `path`'s extension. An animation is drawn one frame at a time."""
    kind = path.suffix.lower()[1:]
    if not request.animated:
        dpi = request.dpi or _STILL_DPI
        drawing.figure.savefig(path, format=kind, dpi=dpi, metadata=_UNDATED.get(kind))
        return
    if drawing.frames < 2:
        raise UsageError(f"{request.inputs[0]} makes one figure, not frames. Write a .png or .pdf.")
    drawing.figure.set_dpi(request.dpi or _ANIMATION_DPI)
    (_write_gif if kind == "gif" else _write_mp4)(path, _rendered(drawing, progress), request.fps)


def _rendered(drawing: Drawing, progress: Progress) -> Iterator[Image.Image]:
    canvas = FigureCanvasAgg(drawing.figure)
    for frame in range(drawing.frames):
        drawing.show(frame)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        progress("drawing", frame + 1, drawing.frames)


def _write_gif(path: Path, frames: Iterator[Image.Image], fps: int) -> None:
    """Write a GIF, keeping one palette for as long as it fits, since a change flickers."""

    def indexed() -> Iterator[Image.Image]:
        palette, expected = None, 0.0
        for frame in frames:
            fitted = palette and frame.quantize(palette=palette, dither=Image.Dither.NONE)
            if not fitted or _loss(frame, fitted) > 1 + 2 * expected:
                palette = _palette(frame)
                fitted = frame.quantize(palette=palette, dither=Image.Dither.NONE)
                expected = _loss(frame, fitted)
            yield fitted

    images = indexed()
    next(images).save(path, "GIF", save_all=True, append_images=images, duration=1000 / fps, loop=0)


def _palette(frame: Image.Image) -> Image.Image:
    """Choose 256 colours, giving a colour bar's steps as much weight as large areas."""
    counts, colours = zip(*frame.getcolors(2**24) or [], strict=True)
    weighted = np.repeat(np.array(colours, np.uint8), np.minimum(counts, 8) ** 2, axis=0)
    entries = Image.fromarray(weighted[None]).quantize(254, kmeans=2).getpalette() or []
    palette = Image.new("P", (1, 1))
    palette.putpalette([255, 255, 255, 0, 0, 0, *entries[: 3 * 254]])
    return palette


def _loss(frame: Image.Image, fitted: Image.Image) -> float:
    return float(np.abs(np.asarray(frame, np.int16) - np.asarray(fitted.convert("RGB"))).mean())


def _write_mp4(path: Path, frames: Iterator[Image.Image], fps: int) -> None:
    """Pipe the frames to ffmpeg, padded to the even sizes that yuv420p needs."""
    program, first = _ffmpeg(), next(frames)
    command = [
        *(program, "-v", "error", "-f", "rawvideo", "-pix_fmt", "rgb24", "-r", str(fps)),
        *("-s", f"{first.width}x{first.height}", "-i", "pipe:0", "-pix_fmt", "yuv420p"),
        *("-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white", "-f", "mp4", f"file:{path}"),
    ]
    with tempfile.TemporaryFile(dir=path.parent) as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        assert process.stdin is not None
        try:
            with suppress(BrokenPipeError), process.stdin as pipe:  # its log then has the cause
                for frame in itertools.chain([first], frames):
                    pipe.write(frame.tobytes())
            process.wait()
        finally:
            process.kill()
            process.wait()
        if process.returncode:
            log.seek(0)
            cause = " ".join(log.read().decode(errors="replace").split())[-200:]
            raise DataError(f"ffmpeg could not write {path.name}: {cause}. Write a .gif instead.")


def _ffmpeg() -> str:
    if found := shutil.which("ffmpeg"):
        return found
    try:
        import imageio_ffmpeg

        return str(imageio_ffmpeg.get_ffmpeg_exe())
    except (ImportError, RuntimeError) as error:
        raise DataError(
            "MP4 needs ffmpeg. Put it on PATH, run `pip install imageio-ffmpeg`, or write a .gif."
        ) from error
