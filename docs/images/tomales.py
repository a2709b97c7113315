"""Draws tomales.png: two figures of the report of one variant, fitted to the bundled simulated survey."""

import io
from pathlib import Path

from PIL import Image

import modelspec

fit = modelspec.load("tomales-oyster").fit(124, method="nuts", starts=2, warmup=300, draws=1300, jobs=1)
pictures = []
for name in ("distributions", "gradient"):
    fit.plot(name).savefig(buffer := io.BytesIO(), format="png", dpi=130)
    pictures.append(Image.open(buffer))
upper, lower = pictures
both = Image.new("RGB", (upper.width, upper.height + lower.height))
both.paste(upper)
both.paste(lower, (0, upper.height))
both.quantize(128, dither=Image.Dither.NONE).save(Path(__file__).with_suffix(".png"), optimize=True)
