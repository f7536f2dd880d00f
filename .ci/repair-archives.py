#!/usr/bin/env python3
"""Repack archived Measurement Sets that were packed without their lock files, so that plain casacore can open them.

    .ci/repair-archives.py SOURCE DEST

Each SOURCE/ms/*.tar.xz becomes DEST/ms/*.tar.xz, the same but for the row count in each stale `table.dat`.
"""

import argparse
import tarfile
import tempfile
from pathlib import Path

from psc_cli.ms.rowcount import lost_row_count, record_row_count


def repair(archive: Path, destination: Path) -> int:
    """Repack one archive, and return the number of tables corrected."""
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(archive) as tar:
            tar.extractall(scratch, filter="data")
        counts = {file: lost_row_count(file.parent) for file in Path(scratch).rglob("table.dat")}
        stale = {file: count for file, count in counts.items() if count is not None}
        for file, count in stale.items():
            record_row_count(file, count)
        with tarfile.open(destination, "w:xz", preset=0) as tar:
            for entry in sorted(Path(scratch).iterdir()):
                tar.add(entry, entry.name)
    return len(stale)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("dest", type=Path)
    options = parser.parse_args()
    archives = sorted(options.source.glob("ms/*.tar.xz"))
    if not archives:
        parser.error(f"{options.source} has no ms/*.tar.xz")
    if options.source.resolve() == options.dest.resolve():
        parser.error("DEST must not be SOURCE")
    (options.dest / "ms").mkdir(parents=True, exist_ok=True)
    for archive in archives:
        print(f"{archive.name}: {repair(archive, options.dest / 'ms' / archive.name)} tables corrected")


if __name__ == "__main__":
    main()
