#!/usr/bin/env bash
# A built wheel and an install from git must each run the demo and do the main job outside the checkout.
set -euo pipefail
python=$1
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server"; rm -rf "$work"' EXIT
cd "$work"

main_job() {
    env/bin/fecstream demo >/dev/null
    cp -r "$root/docs" dir
    env/bin/fecstream serve --listen 127.0.0.1:0 --metrics off 2>log &
    server=$!
    for _ in $(seq 600); do grep -q 'serving on' log && break; sleep 0.5; done
    tar c dir | env/bin/fecstream encode --server "$(grep -o '127.0.0.1:[0-9]*' log)" >dir.fec
    kill "$server" && wait "$server" && server=
    rm -r dir
    env/bin/fecstream corrupt dir.fec --channel 'bsc(1e-4)' | env/bin/fecstream decode | tar x
    diff -r dir "$root/docs"
    rm -r dir log
}

"$python" -m build --wheel --outdir . "$root" >/dev/null
"$python" -m venv env
env/bin/pip install --quiet ./*.whl
main_job
env/bin/pip uninstall --quiet --yes fecstream
env/bin/pip install --quiet "git+file://$root"
main_job
echo "the wheel and the git install both work"
