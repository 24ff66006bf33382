#!/usr/bin/env bash
# Runs Python for Windows under Wine, with the checkout's fecstream.
set -euo pipefail
. "$(dirname "$0")/settings.sh"
export PYTHONPATH='R:\client;R:\codecs;R:\proto;R:\server' PYTHONPYCACHEPREFIX='P:\bytecode'
export FECSTREAM_CACHE_DIR='P:\kernels'
unset PYTHONDONTWRITEBYTECODE CI # In CI, tests would insist on Linux's tools.
# Wine gives Python no usable handle for a file or a terminal, so all three are pipes.
: | wine 'P:\python\python.exe' "$@" 2>&1 | cat
