#!/bin/sh
# What checks.service runs in the guest. The last line tells run.sh how it went.
set -eu
exec 2>&1
cd /source

echo "Installing the checkout, as docs/deployment.md does."
/opt/qkdpost/bin/pip install --quiet --constraint requirements-dev.lock .
ln --symbolic --force /opt/qkdpost/bin/qkdpost /usr/local/bin/

# Without the checkout's settings for pytest, `qkdpost` is the installed package.
/opt/qkdpost/bin/pytest --config-file /dev/null --rootdir . --noconftest --capture no --verbose --color no \
    -k "${CHECKS:-}" tests/deploy/guest/check_*.py
echo "All checks passed."
