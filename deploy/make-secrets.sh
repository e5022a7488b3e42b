#!/bin/sh
# Writes a random password for each of the broker's users, and the dashboard's token. It keeps what is there.
set -eu

secrets="$(dirname "$0")/secrets"
# The folder keeps other users out. Its files stay readable, since each container reads its own as another user.
mkdir -p "$secrets"
chmod 700 "$secrets"

for name in service.password simulator.password operator.password viewer.password dashboard.token; do
    if [ ! -s "$secrets/$name" ]; then
        od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$secrets/$name"
        chmod 644 "$secrets/$name"
        echo "Wrote $secrets/$name"
    fi
done
