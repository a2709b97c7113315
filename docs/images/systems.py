"""Draws pacific-oyster.png and brown-shrimp.png. Give it the folder of `modelspec sweep brown-shrimp`."""

import io
import sys
from pathlib import Path

from PIL import Image

import modelspec

figures = {
    "pacific-oyster": modelspec.load("pacific-oyster").plot("structure"),
    "brown-shrimp": modelspec.open_results(sys.argv[1]).plot("across-variants"),
}
for name, figure in figures.items():
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    picture = Image.open(buffer).convert("RGB").quantize(128, dither=Image.Dither.NONE)
    picture.save(Path(__file__).with_name(f"{name}.png"), optimize=True)
