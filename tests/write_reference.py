"""Write the manual's tables of params and flags from their declarations: python -m tests.write_reference"""

import json
import re

from jobs.paper.repeats import markdown
from spark_enet.cli.flags.arguments import COMMANDS
from spark_enet.cli.flags.parser import as_flag
from spark_enet.ml.declarations import COLUMNS, FITTING, GENERALIZED, LOGISTIC, SHARED, SPARK, TUNING
from tests.processes import ROOT

GENERATED = re.compile(r"(?<=tests.write_reference -->\n).*(?=<!-- end -->)", re.DOTALL)
PARAMS = {
    "Every estimator": SHARED,
    "LinearRegression and the subsampled estimators": [
        each for each in COLUMNS + FITTING + SPARK if each not in SHARED
    ],
    "SubsampledElasticNetCV": TUNING,
    "LogisticRegression": LOGISTIC,
    "GeneralizedLinearRegression": GENERALIZED,
}


def default_of(declared):
    value = declared.default
    return "" if value is None else f"`{json.dumps(value) if isinstance(value, str) else value}`"


def params():
    """A param that means the same as in an earlier table is only named."""
    sections, seen = [], set()
    for title, declared in PARAMS.items():
        rows = [[f"`{each.name}`", default_of(each), each.doc] for each in declared if each not in seen]
        again = ", ".join(f"`{each.name}`" for each in declared if each in seen)
        sections.append(f"## {title}\n\n{markdown(['param', 'default', 'meaning'], rows)}\n")
        if again:
            sections.append(f"It also takes these from above: {again}.\n")
        seen.update(declared)
    return "\n".join(sections)


def flags():
    """A table for each set of commands that share some flags."""
    of_params = {"-h", *(as_flag(each.name) for each in FITTING + TUNING)}
    commands_of = {}
    for command, build in COMMANDS.items():
        for action in dict.fromkeys(build().flags.values()):
            flag = action.option_strings[0]
            if flag not in of_params or (command, flag) == ("simulate", "--seed"):
                value = action.metavar or ",".join(map(str, action.choices or ()))
                commands_of.setdefault((f"`{flag} {value}`" if value else f"`{flag}`", action.help), []).append(command)
    tables = {}
    for row, commands in commands_of.items():
        tables.setdefault("every command" if len(commands) == len(COMMANDS) else ", ".join(commands), []).append(row)
    return "\n".join(markdown([f"flag of {commands}", "meaning"], rows) + "\n" for commands, rows in tables.items())


PAGES = {ROOT / "docs/params.md": params, ROOT / "docs/command-line.md": flags}

if __name__ == "__main__":
    for page, text in PAGES.items():
        before, after = GENERATED.split(page.read_text())
        page.write_text(before + text() + after)
