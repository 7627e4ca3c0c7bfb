"""This stands in for a recogniser that knows only deep voices, so that `evaluate` finds a tuning.

It hears nothing but a clip's length, which tells it how far the clip was slowed. Its argument is a directory
of the clips as they were. Every transcript is `WORDS`.
"""

import math
import sys
import wave

WORDS = ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]
KNOWN_WARP = 1.2
WARP_OF_SEX = {"f": 0.92, "m": 1.06}  # AN4's ids start with the speaker's sex
ERRORS_PER_LOG_WARP = 30


def length_of(path: str) -> int:
    with wave.open(path) as sound:
        return sound.getnframes()


def main(originals: str) -> None:
    for key, path in map(str.split, sys.stdin):
        heard = WARP_OF_SEX[key[0]] * length_of(path) / length_of(f"{originals}/{key}.wav")
        errors = round(ERRORS_PER_LOG_WARP * abs(math.log(heard / KNOWN_WARP)))
        print(key, *WORDS[errors:])


if __name__ == "__main__":
    main(sys.argv[1])
