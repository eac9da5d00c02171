"""Build the example tank as an FMU: from C with the system's compiler, or from Modelica with OpenModelica."""

import os
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import pytest

from testkit import requirements
from testkit.scratch import ROOT

EXAMPLE = ROOT / "examples/tank"
VARIABLES = [  # in the order of the C file's references
    ("pump", 'causality="input"', 0),
    ("leak", 'causality="input"', 0),
    ("level", 'causality="output" initial="exact"', 0.5),
    ("outlet", 'causality="parameter" variability="fixed"', 0.02),
    ("trouble", 'causality="parameter" variability="fixed"', 0),
    ("inflow", 'causality="local"', None),
]


def compiled_tank(folder, version=2, settings=None):
    """Write tank.fmu, with the example's other files beside it. `settings` edits the text of tank.toml."""
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    if settings:
        (folder / "tank.toml").write_text(settings((folder / "tank.toml").read_text()))
    library, source = folder / f"tank{fmpy.sharedLibraryExtension}", Path(__file__).with_name("tank_fmu.c")
    header = Path(fmpy.__file__).with_name("c-code") / f"fmi{version}Functions.h"
    names = re.findall(r"FMI\d_Export \w+TYPE\s+(\w+);", header.read_text())
    stubs = folder / "unsupported.c"  # the standard asks for every function, even if it only fails
    stubs.write_text("".join(f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n" for name in names))
    flags = ["-shared", "-fPIC", f"-DFMI{version}", "-o", library]
    subprocess.run([requirements.tool("gcc", "gcc"), *flags, source, stubs, "-lm"], check=True)
    with zipfile.ZipFile(folder / "tank.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", _description(version))
        archive.write(
            library, f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/{library.name}"
        )
    return folder / "tank.fmu"


def modelica_tank(folder):
    if not (omc := shutil.which("omc")):
        pytest.skip(
            "needs OpenModelica's omc on the PATH: micromamba create -n omc -c conda-forge omcompiler"
        )
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    (folder / "build.mos").write_text(
        'loadFile("tank.mo"); buildModelFMU(tank, version="2.0", fmuType="cs");'
    )
    path = f"{Path(omc).resolve().parent}{os.pathsep}{os.environ['PATH']}"  # for its own compiler
    subprocess.run([omc, "build.mos"], cwd=folder, check=True, env={**os.environ, "PATH": path})
    return folder / "tank.fmu"


def _description(version):
    elements = []
    for reference, (name, attributes, start) in enumerate(VARIABLES):
        head = f'name="{name}" valueReference="{reference}" {attributes}'
        first = "" if start is None else f'start="{start}"'
        elements.append(
            f"<ScalarVariable {head}><Real {first}/></ScalarVariable>"
            if version == 2
            else f"<Float64 {head} {first}/>"
        )
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" '
        f'{"guid" if version == 2 else "instantiationToken"}="tank"><CoSimulation modelIdentifier="tank"/>'
        f"<ModelVariables>{''.join(elements)}</ModelVariables><ModelStructure/></fmiModelDescription>"
    )
