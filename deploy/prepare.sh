#!/bin/sh
# Makes what compose.yaml needs beside it: random secrets and a folder for models. It keeps what exists.
set -eu
cd "$(dirname "$0")"
mkdir -p secrets models
# The folder keeps this machine's other users out. The files must be readable by the containers' own users.
chmod 700 secrets
for name in service feed reader http; do
    if [ ! -s "secrets/$name" ]; then
        od -An -N24 -tx1 /dev/urandom | tr -d ' \n' > "secrets/$name"
        chmod 644 "secrets/$name"
    fi
done
echo "The MQTT passwords of service, feed and reader, and the http token, are in $PWD/secrets"
