#!/bin/sh
# Usage, from the broker's data folder: start.sh SECRETS_FOLDER
# Hashes the passwords afresh at each start, so that changing a secret takes only a restart.
set -eu
here=$(dirname "$0")
umask 077
rm -f passwords acl
for user in service feed reader; do
    password=$(cat "$1/$user")
    printf '%s:%s\n' "$user" "$password" >> passwords
done
mosquitto_passwd -U passwords
# Mosquitto wants these two to be its own, which a mounted file isn't.
cat "$here/acl" > acl
if [ "$(id -u)" = 0 ]; then
    chown mosquitto: . passwords acl
fi
exec mosquitto -c "$here/mosquitto.conf"
