#!/usr/bin/env bash
# run.sh PYTHON FOLDER: installs Python for Windows into FOLDER, and tests the checkout with it
# under Wine. PYTHON is the one for Linux that has our test tools.
set -euo pipefail
python=$1
here=$(cd "$(dirname "$0")" && pwd)
root=$(cd "$here/../.." && pwd)
mkdir -p "$2" && cd "$2"
export FECSTREAM_WINE=$PWD
. "$here/settings.sh"
trap 'wineserver --kill || true' EXIT # Only the one of our prefix.

if [ ! installed -nt "$root/pyproject.toml" ] || [ ! installed -nt "$here/run.sh" ]; then
    command -v micromamba >/dev/null || { echo "this needs micromamba on the PATH" >&2 && exit 2; }
    rm -rf installed python prefix
    micromamba create --quiet --yes --platform win-64 --prefix "$PWD/python" -c conda-forge python=3.12
    rm python/DLLs/_wmi.pyd # Wine 8 cannot run this, nor the pydantic that a newer typer needs.
    "$python" -m pip install --quiet --no-compile --platform win_amd64 --python-version 3.12 \
        --only-binary=:all: --target python/Lib/site-packages \
        "$root" colorama typer==0.20.0 hatchling hypothesis pytest pytest-xdist
    rm -r python/Lib/site-packages/fecstream{,_codecs,_proto,_server} # The checkout's are tested.
    { wineboot --init && wine winecfg -v win10 && wineserver --wait; } </dev/null >boot.log 2>&1
    touch installed
fi
ln -sfn "$PWD" prefix/dosdevices/p:
ln -sfn "$root" prefix/dosdevices/r:
# Otherwise each command would start Wine's services again, and wait for them to end.
wineserver --persistent
wineboot </dev/null >>boot.log 2>&1

"$here/wine.sh" -m fecstream demo >demo.log || { cat demo.log && exit 1; }
echo "the demo runs under Wine"
storage=R:/tests/storage
# Wine is slow with files, so these stand for the tests with larger trees.
chosen=(
    test_maintain.py::test_a_night_repairs_adds_and_accepts
    test_maintain.py::test_a_hold_says_why_and_both_its_ways_on_work
    test_maintain.py::test_a_held_night_repairs_rot_and_protects_new_files_beside_the_old_parity
    test_maintain.py::test_a_tree_whose_disk_is_not_mounted_is_held_at_any_limit
    test_maintain.py::test_another_tree_is_held_and_never_repaired
    test_maintain.py::test_the_store_s_own_files_are_mended
    test_mishaps.py::test_another_file_s_content_is_left_alone
)
"$here/wine.sh" -m pytest -n 2 -m 'not slow' -p windows.unix_only -p no:cacheprovider \
    --basetemp P:/tmp-windows R:/tests/windows/test_windows.py \
    $storage/test_{containers,harm,history,open,shards,sidecars}.py $storage/store/test_reverts.py \
    "${chosen[@]/#/$storage/store/}"
"$python" -m pytest -n 2 --dist worksteal --basetemp tmp-linux "$here"/test_{recipe,moving}.py
