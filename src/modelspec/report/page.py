from pathlib import Path


def write_report(results, file: Path, variant=None) -> Path:
    return file
