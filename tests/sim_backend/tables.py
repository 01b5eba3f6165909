"""`python -m tests.sim_backend.tables` writes each implant's measured table into its page of the docs."""

import re
from pathlib import Path

from implantlab.implants.registry import BUILT_IN
from sim_backend.characterization import characterize

FOLDER = Path(__file__).parents[2] / "docs" / "implants"


def table(report):
    yield "| Figure | Paper | Measured | Tolerance | Basis | Section and condition |"
    yield "|---" * 6 + "|"
    for result in report.results:
        *cells, basis, verdict = result.cells()
        basis = basis if verdict == "pass" else f"**{verdict}**"
        yield f"| {' | '.join(cells)} | {basis} | {result.where} |"
    yield f"\n{report.summary}.\nTaken from the paper and not measured: {'; '.join(report.suite.given)}.\n"
    yield from (f"- **{result.name}.** {result.remark}" for result in report.results if result.remark)


if __name__ == "__main__":
    for model in BUILT_IN:
        path, text = FOLDER / f"{model}.md", "\n".join(table(characterize(model)))
        page = re.sub(
            r"\| Figure \| Paper .*?(?=\n\n## )", text, path.read_text(encoding="utf-8"), flags=re.DOTALL
        )
        path.write_text(page, encoding="utf-8")
