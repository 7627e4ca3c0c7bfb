"""Finding the files that a shell command names, directly or through directories, scp files and configs.

Kaldi's scripts give their jobs every file on the command line, so this needs no knowledge of the programs.
A word that happens to be a file's name costs only that file's digest.
"""

import glob
import os
import re
import shlex
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

_SHELL_SYNTAX = re.compile(r"""[\s"'|<>;&()`\\]+""")
_KALDI_SYNTAX = re.compile(r"([=,:])")  # as in --utt2spk=ark,s:utt2spk; these may also be part of a path
_PLACE_IN_ARCHIVE = re.compile(r"(:\d+)?(\[[\d:,]*\])?$")
_OF_ONE_JOB = re.compile(r"\.\d+(\.gz|\.ark|\.scp)?$")  # as in ali.3.gz or trans.3
_SEGMENTS = re.compile(r"segments(\.\d+)?")  # the whole table or a job's part, and not a user's backup
_LABELS = re.compile(r"/(ali|lat)\.\d+\.gz$")
_CONFIG_OPTION = re.compile(r"--config[= ]+(\S+)")
_SYSTEM_OPTION = re.compile(r"--(ali|model)[-_]dir[= ]+(\S+)")
_CONFIG_SUFFIXES = (".conf", ".config")
_FEATURE_OPTIONS = ("cmvn_opts", "delta_opts", "splice_opts")
# The subdirectories that are part of a data, lang or model directory.
_PARTS = ("conf", "phones", "am", "ivector", "ivector_extractor", "extractor")


def _paths_in_word(word: str) -> Iterator[str]:
    """Yield the existing paths in one argument. As in a shell, a pattern that matches nothing is a name."""
    pieces = _KALDI_SYNTAX.split(word)
    for first in range(0, len(pieces), 2):
        for last in range(first, len(pieces), 2):
            name = "".join(pieces[first : last + 1])
            yield from (str(Path(path)) for path in glob.glob(name) or filter(os.path.lexists, [name]))


def paths_in(text: str) -> list[str]:
    """List the existing files and directories that a command names, once for each time that it does."""
    return [path for word in _SHELL_SYNTAX.split(text) for path in _paths_in_word(word)]


def _settings(config: str) -> str:
    """Read a config, without its comments."""
    return re.sub(r"#.*", "", Path(config).read_text(errors="surrogateescape"))


def options_from_configs(text: str) -> str:
    """Give the contents of the files that a command names with `--config`, which extend its command line."""
    configs = paths_in(" ".join(_CONFIG_OPTION.findall(text)))
    return " ".join(map(_settings, filter(os.path.isfile, configs)))


def _rows(table: str) -> Iterator[list[str]]:
    """Yield the key and the rest of each line of a Kaldi text table."""
    with open(table, encoding="utf-8", errors="surrogateescape") as lines:
        yield from (row for line in lines if len(row := line.strip().split(None, 1)) == 2)


def _files_behind(scp: str, keys: Collection[str] | None) -> set[str]:
    """Find the archives or recordings that an scp file's entries read, or those of only some keys."""
    entries = {_PLACE_IN_ARCHIVE.sub("", rest) for key, rest in _rows(scp) if keys is None or key in keys}
    files, words, unquoted = set(entries), set(), set()
    for command in (os.path.expandvars(entry[:-1]) for entry in entries if entry.endswith("|")):
        words.update(command.split())
        if "'" in command or '"' in command or "\\" in command:  # a name may have spaces
            with suppress(ValueError):
                unquoted.update(shlex.split(command))
    files.update(unquoted, (path for word in unquoted - words for path in _paths_in_word(word)))
    files.update(paths_in(" ".join(map(os.path.expanduser, words))))
    return set(filter(os.path.isfile, files))


def with_what_they_name(files: Collection[str]) -> set[str]:
    """Add to some files those that the scp files and the configs among them name, directly or in turn.

    If there is a table of segments among them, only its own recordings in `wav.scp` are added.
    """
    segments = [file for file in files if _SEGMENTS.fullmatch(os.path.basename(file))]
    recordings = {rest.split()[0] for file in segments for _, rest in _rows(file)} if segments else None
    found, waiting = set(files), list(files)
    while waiting:
        file, named = waiting.pop(), set()
        if file.endswith(".scp"):
            is_segmented = file in files and os.path.basename(file) == "wav.scp"
            named = _files_behind(file, recordings if is_segmented else None)
        elif file.endswith(_CONFIG_SUFFIXES):
            named = set(filter(os.path.isfile, paths_in(_settings(file))))
        waiting += named - found
        found |= named
    return found


def _listed(directory: str) -> Iterable[str]:
    """List the files at the top of a directory, without hidden ones and logs."""
    paths = glob.glob(os.path.join(glob.escape(directory), "*"))
    return (path for path in paths if os.path.isfile(path) and not path.endswith((".log", ".html")))


def files_of_directory(directory: str, *, of_all_jobs: bool) -> set[str]:
    """Find the files that a program may read when it is given a directory.

    A data directory brings its archives, or its audio if it has no features. Numbered files such as
    `ali.3.gz` count only with `of_all_jobs`, since a single job names those that it reads.
    """
    files = {file for file in _listed(directory) if of_all_jobs or not _OF_ONE_JOB.search(file)}
    wav_scp, feats_scp = (os.path.join(directory, name) for name in ("wav.scp", "feats.scp"))
    if feats_scp in files:
        files |= with_what_they_name(files - {wav_scp})
    elif wav_scp in files:
        files |= with_what_they_name(files)
    for part in _PARTS:
        files.update(_listed(os.path.join(directory, part)))
    return files


def files_of_systems(text: str) -> set[str]:
    """Find what a command's `--ali-dir` and `--model-dir` bring besides the files of any directory.

    Those are the alignments of all jobs, and the model and options that `System` takes from the parent.
    """
    files: set[str] = set()
    for kind, directory in _SYSTEM_OPTION.findall(text):
        if not os.path.isdir(directory):
            continue
        if kind == "ali":
            files.update(filter(_LABELS.search, _listed(directory)))
        has_model = os.path.exists(os.path.join(directory, "final.mdl"))
        for parent in {Path(directory).absolute().parent, Path(directory).resolve().parent}:
            files.update(filter(os.path.isfile, (str(parent / name) for name in _FEATURE_OPTIONS)))
            if not has_model and (parent / "final.mdl").exists():
                files |= files_of_directory(str(parent), of_all_jobs=False)
    return files
