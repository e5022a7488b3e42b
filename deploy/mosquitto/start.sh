#!/bin/sh
# Starts Mosquitto in a container, with one user for each /run/secrets/USER.password.
set -eu

# Mosquitto wants files that only it can read, which mounted ones are not.
umask 077
cat /mosquitto/config/acl >/tmp/acl
for file in /run/secrets/*.password; do
    password="$(cat "$file")"
    printf '%s:%s\n' "$(basename "$file" .password)" "$password"
done >/tmp/passwords
mosquitto_passwd -U /tmp/passwords

exec mosquitto -c /mosquitto/config/mosquitto.conf
