"""Breaks each physical parameter of the twins in turn, to see which rows of the table notice.

`python -m tests.sim_backend.mutation` takes some minutes, and writes docs/implants/parameters.md.
Given implants' names, it repeats only their tests, and takes the rest from that page.
A parameter is any number in a constant of the modules below. It is changed in the source as that is imported,
so all that is derived from it follows.
"""

import ast
import importlib
import math
import re
import sys
import time
import warnings
from contextlib import contextmanager
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import NamedTuple

import implantlab
from implantlab.implants.registry import BUILT_IN

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "implants" / "parameters.md"
_FACTORS = (3, 1 / 3)
_GENTLER_FACTORS = (1.2, 1 / 1.2)
# The circuits come first, so that a row is failed by its own parameter before one that breaks the whole chip.
_MODULES = (
    *(f"sim_backend/{name}.py" for name in BUILT_IN),
    "sim_backend/circuits/*.py",
    "sim_backend/links/*.py",
    *(f"implantlab/implants/{name}.py" for name in (*BUILT_IN, "fm_receiver", "delta_sigma")),
)
# These set how the simulation is computed, how data is laid out or what a setting may be.
_NOT_PHYSICAL = """
    INPUTS PREAMBLE_BINS BIN_TICKS STEPS BIAS_UA LINK_KBPS FULL_RATE_HZ OVERSAMPLING _DECIMATIONS
    _RATE_OVER_CORNER _REACH _SQUELCH_WINDOW _QUANTUM _MAX_GRID_HZ _VALUES_AT_ONCE _SAMPLES_AT_ONCE
    _TICKS_AT_ONCE _MAX_OVERSAMPLING _CHARGE_UNITS _POLE_RATIO _RUN _TURN _NEVER
    _SAMPLES_PER_CYCLE _CYCLES_PER_BIT
"""
_HEAD = """# What the papers constrain

`python -m tests.sim_backend.mutation` writes this page. It multiplies and divides each number in the
constants of the twins' circuits and links by 3, or by 1.2 where the twin then cannot run, and repeats the
[bench tests](../characterization.md) that can reach it. The biological sources and the electrodes are not
included, since the papers give no figures for them.
"""
_RELOADED = ("sim_backend", "implantlab.implants")


class Parameter(NamedTuple):
    module: str
    constant: str
    part: str
    value: float

    @property
    def name(self):
        module = self.module.removeprefix("sim_backend.").removeprefix("implantlab.")
        return f"{module}.{self.constant}{self.part}"

    def times(self, factor):
        return round(self.value * factor) if isinstance(self.value, int) else self.value * factor


def _trees():
    for path in (path for pattern in _MODULES for path in sorted(ROOT.glob(pattern))):
        yield (
            ".".join(path.relative_to(ROOT).with_suffix("").parts),
            ast.parse(path.read_text(encoding="utf-8")),
        )


def _numbers(node, part=""):
    """The largest expressions within a constant that are made of numbers alone."""
    if isinstance(node, ast.Tuple):
        for place, each in enumerate(node.elts):
            yield from _numbers(each, f"{part}[{place}]")
    elif isinstance(node, ast.Dict):
        for key, each in zip(node.keys, node.values, strict=True):
            yield from _numbers(each, f"{part}[{ast.unparse(key)}]")
    elif isinstance(node, ast.Call) and node.keywords:
        for keyword in node.keywords:
            yield from _numbers(keyword.value, f"{part}.{keyword.arg}")
    elif {each.id for each in ast.walk(node) if isinstance(each, ast.Name)} <= {"math"}:
        value = eval(ast.unparse(node), {"math": math})
        if type(value) in (int, float) and value:
            yield part, node, value


def _sites(module, tree):
    for statement in tree.body:
        if isinstance(statement, ast.Assign):
            (target,) = statement.targets
            several = isinstance(target, ast.Tuple)
            pairs = (
                zip(target.elts, statement.value.elts, strict=True)
                if several
                else [(target, statement.value)]
            )
            for name, value in pairs:
                if name.id.isupper() and name.id not in _NOT_PHYSICAL.split():
                    for part, node, number in _numbers(value):
                        yield Parameter(module, name.id, part, number), node


def parameters():
    return [parameter for module, tree in _trees() for parameter, _ in _sites(module, tree)]


class _Loader(SourceFileLoader):
    values: dict

    def get_code(self, fullname):
        tree = ast.parse(self.get_source(fullname))
        changed = {node: self.values[each] for each, node in _sites(fullname, tree) if each in self.values}

        class Change(ast.NodeTransformer):
            def visit(self, node):
                return ast.Constant(changed[node]) if node in changed else self.generic_visit(node)

        return compile(ast.fix_missing_locations(Change().visit(tree)), self.path, "exec")


@contextmanager
def mutated(values):
    """Import the twins afresh, with other values for some parameters. Gives their `find_suite`."""

    class Finder:
        @staticmethod
        def find_spec(name, path=None, target=None):
            if name not in {parameter.module for parameter in values}:
                return None
            spec = PathFinder.find_spec(name, path)
            spec.loader = _Loader(name, spec.origin)
            spec.loader.values = values
            return spec

    def unload():
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith(_RELOADED)}

    originals = unload()
    sys.meta_path.insert(0, Finder)
    try:
        yield importlib.import_module("sim_backend.characterization").find_suite
    finally:
        sys.meta_path.remove(Finder)
        unload()
        sys.modules.update(originals)
        implantlab.implants = originals["implantlab.implants"]


def _rows(find_suite, model, title):
    return (found for found in find_suite(model).tests[title](0) if hasattr(found, "verdict"))


def missed(find_suite, model, title):
    """The rows that miss, and whether the test ran to its end. A row with no value has not failed."""
    found = []
    with warnings.catch_warnings(action="ignore"):
        try:
            for row in _rows(find_suite, model, title):
                found += [(model, row.name)] * (row.verdict == "miss" and math.isfinite(row.measured))
        except (ArithmeticError, LookupError, TypeError, ValueError):
            return found, False
    return found, True


class _Test(NamedTuple):
    seconds: float
    model: str
    title: str
    counted: set
    names: set


def _survey():
    """Each bench test, the cheapest first, with every name that its code reads."""
    with mutated({}) as find_suite:
        titles = [(model, title) for model in BUILT_IN for title in find_suite(model).tests]
    tests = []
    for model, title in titles:
        with mutated({}) as find_suite:
            find_suite(model)
            codes, started = set(), time.process_time()
            sys.setprofile(lambda frame, event, argument, codes=codes: codes.add(frame.f_code))
            rows = list(_rows(find_suite, model, title))
            sys.setprofile(None)
        assert not [row.name for row in rows if row.verdict == "miss"], f"{model}: {title} misses as it is."
        ours = [
            code
            for code in codes
            if Path(code.co_filename).is_relative_to(ROOT) and ".venv" not in code.co_filename
        ]
        names = {name for code in ours for name in code.co_names}
        counted = {(model, row.name) for row in rows if row.counted}
        tests.append(_Test(time.process_time() - started, model, title, counted, names))
    return sorted(tests, key=lambda test: test.seconds)


def _carriers(parameter):
    """The parameter's name, and those of the constants and class attributes that are made from it."""
    made_from = []
    for _, tree in _trees():
        classes = [each for node in tree.body if isinstance(node, ast.ClassDef) for each in node.body]
        for node in (*tree.body, *classes):
            if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
                target = node.targets[0] if isinstance(node, ast.Assign) else node.target
                read = {getattr(each, "id", getattr(each, "attr", "")) for each in ast.walk(node.value)}
                made_from.append(({each.id for each in ast.walk(target) if isinstance(each, ast.Name)}, read))
    names = {parameter.constant}
    while more := {name for made, read in made_from if read & names for name in made} - names:
        names |= more
    return names


def _known(models):
    """From the page: the other implants' rows that each parameter fails, and all that no row notices."""
    text, rows = PAGE.read_text(encoding="utf-8"), {}
    for name, model, row in re.findall(r"(?m)^\| `(\S+)` \| \S+ \| `(\w+)`: (.+) \|$", text):
        rows.setdefault(name, {})[model, row] = None
    for model, row, name in re.findall(r"(?m)^\| `(\w+)` \| ([^|]+) \| `(\S+)` \|$", text):
        rows.setdefault(name, {})[model, row] = None
    kept = {name: {row: None for row in each if row[0] not in models} for name, each in rows.items()}
    return kept, set(re.findall(r"(?m)^\| `(\S+)` \| \S+ \|$", text))


def run(models=tuple(BUILT_IN)):
    """The rows that each parameter was seen to fail, and the counted rows that none failed.

    Once a parameter has failed a row, it is tried only on tests with a counted row that has yet to fail.
    """
    tests, failed = _survey(), {}
    kept, free = _known(models)
    standing = {row for test in tests for row in test.counted}.difference(*kept.values())
    for parameter in parameters():
        names, rows = _carriers(parameter), failed.setdefault(parameter, kept.get(parameter.name, {}))
        tried = rows or parameter.name in free
        reached = [test for test in tests if test.names & names and (test.model in models or not tried)]
        unfinished = False
        for factor in (*_FACTORS, *_GENTLER_FACTORS):
            wanted = [test for test in reached if not rows or test.counted & standing]
            if not wanted or (factor in _GENTLER_FACTORS and not unfinished):
                break
            with mutated({parameter: parameter.times(factor)}) as find_suite:
                for test in wanted:
                    if not rows or test.counted & standing:
                        found, finished = missed(find_suite, test.model, test.title)
                        unfinished |= not finished
                        rows |= dict.fromkeys(found)
                        standing -= set(rows)
        print(parameter.name, list(rows), file=sys.stderr, flush=True)
    return failed, standing, [row for test in tests for row in sorted(test.counted)]


def page(failed, counted):
    free = [parameter for parameter, rows in failed.items() if not rows]
    yield _HEAD
    yield f"Of {len(failed)} parameters, {len(failed) - len(free)} make a row miss, and {len(free)} do not.\n"
    yield "## Each counted row, and a parameter that fails it\n\n| Implant | Row | Parameter |\n|---|---|---|"
    for row in sorted(counted):
        cause = next((f"`{parameter.name}`" for parameter, rows in failed.items() if row in rows), "none")
        yield f"| `{row[0]}` | {row[1]} | {cause} |"
    yield "\n## Constrained\n\n| Parameter | Value | A row that it fails |\n|---|---|---|"
    for parameter, rows in failed.items():
        for model, name in list(rows)[:1]:
            yield f"| `{parameter.name}` | {parameter.value:.4g} | `{model}`: {name} |"
    yield "\n## Unconstrained\n\n| Parameter | Value |\n|---|---|"
    yield from (f"| `{parameter.name}` | {parameter.value:.4g} |" for parameter in free)


if __name__ == "__main__":
    failed, standing, counted = run(sys.argv[1:] or tuple(BUILT_IN))
    PAGE.write_text("".join(f"{line}\n" for line in page(failed, counted)), encoding="utf-8")
    sys.exit(f"No mutation fails these rows: {sorted(standing)}" if standing else 0)
