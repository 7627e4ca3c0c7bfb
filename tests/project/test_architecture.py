"""The layout of docs/development.md."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import kaldi_vtln
from kaldi_vtln.cli.input_kinds import INPUT_KINDS, imported
from kaldi_vtln.estimation.evidence.sources import SEARCHES
from kaldi_vtln.warp.methods import METHODS
from tests.support.constants import ROOT

PACKAGE = Path(kaldi_vtln.__file__).parent
FOLDERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/development.md").read_text(), re.MULTILINE)
MATHS = FOLDERS[: FOLDERS.index("kaldi")]
MODULES = [path for path in PACKAGE.rglob("*.py") if not path.name.startswith("__")]


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def folders_imported(path):
    """Anywhere in the file: in a function, under TYPE_CHECKING, or by a name in a string."""
    assert not any(node.level for node in nodes(path, ast.ImportFrom))
    names = [f"{node.module}.{alias.name}" for node in nodes(path, ast.ImportFrom) for alias in node.names]
    names += [alias.name for node in nodes(path, ast.Import) for alias in node.names]
    names += [node.value for node in nodes(path, ast.Constant) if isinstance(node.value, str)]
    found = {match[1] for name in names if (match := re.match(r"kaldi_vtln\.(\w+)", name))}
    assert not found & set(kaldi_vtln.__all__), f"{path} imports through the top of the package"
    return found & set(FOLDERS)


def test_the_page_lists_every_folder():
    assert sorted(FOLDERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


@pytest.mark.parametrize("folder", ["", *FOLDERS])
def test_a_folder_imports_only_those_above_it(folder):
    allowed = set(FOLDERS[: FOLDERS.index(folder) + 1] if folder else [])
    for path in (PACKAGE / folder).glob("*.py" if folder else "[!_]*.py"):
        assert folders_imported(path) <= allowed, path


def test_only_the_tables_know_a_method_or_search_by_name():
    for path in MODULES:
        for node in nodes(path, ast.Compare):
            if any(getattr(part, "attr", "") in ("method", "search") for part in ast.walk(node)):
                named = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not named & {*METHODS, *SEARCHES}, f"{path}:{node.lineno}"
    for path in (ROOT / "local").iterdir():
        assert not re.search(r"vtln_opts\"? *(=~|==| in\b)", path.read_text()), path


def test_every_kind_of_input_names_real_functions():
    pytest.importorskip("lhotse", reason="the lhotse extra is not installed")
    assert all(
        callable(imported(name)) for kind in INPUT_KINDS for name in (kind.open, kind.apply, kind.clips)
    )


def test_the_maths_names_no_flag_in_its_errors():
    for path in MODULES:
        for node in nodes(path, ast.Raise) if path.parent.name in MATHS else []:
            assert not re.search(r"--[a-z]", ast.unparse(node)), f"{path}:{node.lineno}"


def test_no_assertions_and_no_file_name_twice():
    assert not [path for path in MODULES if nodes(path, ast.Assert)]
    assert max(Counter(path.name for path in MODULES).values()) == 1


def test_one_module_uses_kaldiio():
    users = [path.name for path in MODULES if re.search(r"(import|from) kaldiio", path.read_text())]
    assert users == ["records.py"]
