#!/usr/bin/env bash
# A built wheel and an install from git must each run the demo and do the main job outside the checkout.
# Their environment and their server's command come from the manual's steps for systemd, taken in a
# scratch root. The unit is enabled there, but no systemd starts it.
set -euo pipefail
python=$1
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server"; rm -rf "$work"' EXIT
cd "$work"

manual() { PYTHONPATH=$root/tests "$python" -c "from manual import *; print(under('$work', $1))"; }

main_job() {
    env/bin/fecstream demo >/dev/null
    cp -r "$root/docs" dir
    FECSTREAM_LISTEN=127.0.0.1:0 FECSTREAM_METRICS=off $serve 2>log &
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
steps=$(manual 'recipe("docs/deploying.md", "systemctl")')
mkdir -p etc/systemd/system
(cd "$root" && PATH=$(dirname "$python"):$PATH PIP_QUIET=1 bash -ec "$steps")
test -L etc/systemd/system/multi-user.target.wants/fecstream.service
serve=$(manual 'exec_start(Path("etc/systemd/system/fecstream.service").read_text())')
ln -s opt/fecstream env
env/bin/fecstream --version >/dev/null
env/bin/pip uninstall --quiet --yes fecstream
env/bin/pip install --quiet ./*.whl
main_job
env/bin/pip uninstall --quiet --yes fecstream
env/bin/pip install --quiet "git+file://$root"
main_job
echo "the wheel and the git install both work"
