"""The files that come with a corpus and say who speaks, when, and what they say.

Every reader gives a list of `SpeakerTurn`, from turns.py. rules.py has the rules of `--speakers`, which take
speakers from the files' paths (by_path.py) or from tables (by_table.py).
"""
