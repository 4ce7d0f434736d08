#!/usr/bin/env bash
# Lints the page and checks its JSDoc types. With --write, it formats the page too. The tools go into build/lint.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
root=$here/../../..
tools=$root/build/lint

if ! cmp -s "$here/package.json" "$tools/installed.json"; then
    mkdir -p "$tools" && cp "$here/package.json" "$tools"
    (cd "$tools" && npm install --loglevel=error --no-audit --no-fund --no-package-lock --ignore-scripts)
    cp "$here/package.json" "$tools/installed.json"
fi

cd "$root/consumers/web/static"
"$tools/node_modules/.bin/biome" check --error-on-warnings --config-path "$here/biome.json" "$@" .
"$tools/node_modules/.bin/tsc" --project "$here"
