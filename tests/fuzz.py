"""Coverage-guided fuzzing of the formula scanner and the file reader. Needs `atheris`.

Usage: python tests/fuzz.py formula|file SECONDS

Any exception that is not one of the library's own is printed once, with the input that raised it.
"""

import importlib.util
import random
import sys
import tempfile
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

sys.path += [str(Path(__file__).parent / folder) for folder in ("formula", "storage")]
PACKAGE = Path(importlib.util.find_spec("mixedtrees").origin).parent
# numba cannot compile instrumented code.
COMPILED = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in PACKAGE.rglob("*.py")
    if "compiled" in path.read_text()
]
with atheris.instrument_imports(include=["mixedtrees"], exclude=COMPILED):
    import storage_fuzzer
    import test_formula_fuzz
    from storage_cases import sealed

    from mixedtrees import MixedTreesError
    from mixedtrees.formula import parse_formula, update_formula

FOLDER = Path(tempfile.mkdtemp())
SEEN = set()


def formula(data):
    text = data.decode(errors="replace")
    with suppress(MixedTreesError):
        update_formula(test_formula_fuzz.SEEDS[0], text)
    with suppress(MixedTreesError):
        parse_formula(text)
        # A formula is code, so only one without attributes, powers or loops is also run.
        if not any(word in text for word in (".", "**", "^", "pow", "range", "for", "lambda")):
            test_formula_fuzz.check(text)


def file(data):
    # The checksum is made right, or nothing past the first check would be reached.
    storage_fuzzer.opens(sealed(data), FOLDER / "model")


def mutate_file(data, most, seed):
    """Bytes changed at random seldom leave a header that parses, so most changes respect it."""
    rng = random.Random(seed)
    if rng.random() < 0.7:
        with suppress(Exception):
            return storage_fuzzer.damaged(rng, sealed(data))[:-32][:most]
    return atheris.Mutate(data, most)


def main(name, seconds):
    target = {"formula": formula, "file": file}[name]
    if name == "formula":
        seeds, options = [text.encode() for text in test_formula_fuzz.SEEDS], {}
    else:
        seeds = [data[:-32] for data in storage_fuzzer.sound_files()]
        options = {"custom_mutator": mutate_file}
    corpus = Path(tempfile.mkdtemp(dir=FOLDER))
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)

    def run(data):
        try:
            target(data)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if (key := (type(error), place.filename, place.lineno)) not in SEEN:
                SEEN.add(key)
                (kept := FOLDER / f"finding-{len(SEEN)}").write_bytes(data)
                print(f"FOUND {kept}: {data[:200]!r}\n{traceback.format_exc(-4)}", flush=True)

    warnings.simplefilter("ignore")
    flags = [f"-max_total_time={seconds}", "-timeout=60", f"-artifact_prefix={FOLDER}/"]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], run, **options)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
