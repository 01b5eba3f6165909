"""Damages sample files at random, and reports what opens slowly or fails with anything but our own error.

    python benchmarks/fuzz_formats.py FILE... [--seconds 60] [--seed 0] [--keep DIR]

A reader's own slips, such as an IndexError, reach the user as "damaged". They are counted by place, so
that those which deserve a better message can be found.
"""

import argparse
import random
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from implantlab.formats import FormatError, export, open_file
from implantlab.formats.opening import read_file

SLOW_S = 3.0
WORDS = (b"\0", b"\xff\xff\xff\x7f", b"-1", b"0", b"1e308", b"nan", b"9" * 12, b'"', b"\n", b"\t", b",", b" ")


def damaged(data: bytes, chance: random.Random) -> bytes:
    for _ in range(chance.choice((1, 1, 2, 8))):
        at = chance.randrange(min(len(data), chance.choice((300, 3000, len(data)))) or 1)
        word = chance.choice(WORDS)
        data = chance.choice(
            (
                data[:at] + word + data[at + len(word) :],
                data[:at] + word + data[at:],
                data[:at] + data[at + chance.randrange(1, 200) :],
                data[:at] + data[max(0, at - 200) :],
                data[: at + 1],
            )
        )
    return data


def attempt(path: Path) -> None:
    with open_file(path, rate_hz=100.0) as file:
        size = sum(each.n_samples + each.n_missing for each in file.summarize())
        file.preview()
    if size < 100_000:
        with read_file(path, rate_hz=100.0, unit="uV") as recording:
            export(recording, path.with_name("out.edf"), "edf")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, default=Path(), help="Where the inputs that fail are saved.")
    options = parser.parse_args()
    chance, outcomes = random.Random(options.seed), Counter[str]()
    end_s = time.monotonic() + options.seconds
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end_s:
            sample = chance.choice(options.files)
            path = Path(folder, sample.name)
            path.write_bytes(damaged(sample.read_bytes(), chance))
            began_s, outcome = time.process_time(), "opened"
            try:
                attempt(path)
            except FormatError as error:
                outcome = f"refused at {_place(error.__cause__)}" if error.__cause__ else "refused"
            except Exception as error:
                outcome = f"FAILED at {_place(error)}"
            if time.process_time() - began_s > SLOW_S:
                outcome = f"FAILED by being slow: {sample.name}"
            if outcome.startswith("FAILED") and not outcomes[outcome]:
                (options.keep / f"{outcomes.total()}-{sample.name}").write_bytes(path.read_bytes())
            outcomes[outcome] += 1
    for outcome, count in outcomes.most_common():
        print(f"{count:6} {outcome}")
    raise SystemExit(any(outcome.startswith("FAILED") for outcome in outcomes))


def _place(error: BaseException) -> str:
    ours = [each for each in traceback.extract_tb(error.__traceback__) if "implantlab" in each.filename]
    return f"{Path(ours[-1].filename).name}:{ours[-1].lineno}, {type(error).__name__}"


if __name__ == "__main__":
    main()
