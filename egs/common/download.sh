#!/usr/bin/env bash
# Downloads a .tar.gz that holds one directory, and unpacks that directory as <corpus-dir>.
set -euo pipefail

if [ $# -ne 2 ]; then
  echo "Usage: $0 <url> <corpus-dir>" >&2
  exit 1
fi
url=$1
corpus=${2%/}

if [ -e "$corpus" ]; then
  echo "$0: $corpus exists; nothing to download"
  exit 0
fi

# Unpack beside the destination, so that an interrupted download never passes for a corpus.
mkdir -p "$(dirname "$corpus")"
partial=$(mktemp -d "$corpus.partial.XXXXXX")
trap 'rm -rf "$partial"' EXIT
mkdir "$partial/corpus"
if ! curl --fail --location --silent --show-error --url "$url" |
  tar -xzf - --no-same-owner --strip-components=1 -C "$partial/corpus"; then
  echo "$0: error: could not download and unpack $url; give a copy with --corpus" >&2
  exit 1
fi
mv "$partial/corpus" "$corpus"
