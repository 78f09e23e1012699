"""Our declarations against the system's header, as the C compiler sees both."""

import re
from pathlib import Path

import pytest

from pivp11.cryptoki import constants
from support.tools import MODULE, ROOT, compile_c, run

SHIM = ROOT / "p11shim"
THEIRS = "#define NSS_PKCS11_3_0_STRICT\n#include <pkcs11.h>\n"
FUNCTIONS = re.findall(r"^(?:FORWARD|LOCAL)\((\w+)", (SHIM / "functions.h").read_text(), re.M)


@pytest.fixture
def route():
    """Nothing here calls the engine."""


def evaluate(header, expressions):
    prints = "".join(f'printf("%lu\\n", (unsigned long)({each}));\n' for each in expressions)
    Path("probe.c").write_text(
        f"#include <stdio.h>\n#include <stddef.h>\n{header}int main(void) {{\n{prints}}}"
    )
    values = run(compile_c("probe.c", "./probe")).out.split()
    return dict(zip(expressions, map(int, values), strict=True))


def test_sizes_and_offsets():
    expressions = []
    for body, name in re.findall(r"struct \{(.*?)\} (\w+);", (SHIM / "types.h").read_text(), re.S):
        expressions.append(f"sizeof({name})")
        for field in re.findall(r"(\w+)(?:\[\d+\])?;", body):
            expressions += [f"offsetof({name}, {field})", f"sizeof((({name} *)0)->{field})"]
    # NSS puts a field of its own before pReserved.
    expressions.remove("sizeof(CK_C_INITIALIZE_ARGS)")
    expressions.remove("offsetof(CK_C_INITIALIZE_ARGS, pReserved)")
    assert len(expressions) > 140
    assert evaluate(f'#include "{SHIM}/types.h"\n', expressions) == evaluate(THEIRS, expressions)


def test_constants():
    ours = {name: value for name, value in vars(constants).items() if name.startswith("CK")}
    del ours["CKA_UNIQUE_ID"], ours["CKA_NAME_HASH_ALGORITHM"]  # not in Debian 12's header
    assert len(ours) > 200
    assert ours == evaluate(THEIRS, list(ours))


def test_function_order():
    places = [f"offsetof(CK_FUNCTION_LIST_3_0, {name}) / sizeof(void *)" for name in FUNCTIONS]
    assert list(evaluate(THEIRS, places).values()) == list(range(1, 93))


def test_parameter_counts_and_pointers():
    def shapes(pairs):
        return {
            name: ["*" in p or "_PTR" in p or "NOTIFY" in p for p in each.split(",")]
            for name, each in pairs
        }

    header = re.sub(r"/\*.*?\*/", "", Path("/usr/include/nss/pkcs11f.h").read_text(), flags=re.S)
    theirs = shapes(
        re.findall(r"INFO\((C_\w+)\)\s*#ifdef CK_NEED_ARG_LIST\s*\((.*?)\);", header, re.S)
    )
    expanded = run("gcc", "-E", "-P", SHIM / "exports.c").out
    ours = shapes(re.findall(r"CK_RV (C_\w+) \(([^)]*)\);", expanded))
    assert len(ours) == 92
    assert ours == {name: theirs[name] for name in ours}


def test_only_pkcs11_is_exported():
    exported = run("nm", "-D", "--defined-only", "--format=just-symbols", MODULE).out.split()
    assert sorted(exported) == sorted(FUNCTIONS)
