"""The files that come with a corpus and say who speaks, when, and what they say.

Each format has a module in `timed/` or `tables/` that gives a `Document` (document.py), and registry.py
chooses among them. plain_files.py judges the files that none takes. side_files.py finds the recordings that a
document means, and account.py records what became of every file.

rules.py has the rules of `--speakers`, which take speakers from the files' paths (by_path.py) or from the
documents (by_table.py). merging.py makes one list of their turns, with roles.py and tier_names.py.
"""
