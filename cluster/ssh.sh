#!/usr/bin/env bash
# Runs one tuner command with workers on SSH hosts, one to a core:
#
#   ssh.sh THIS_HOST HOST... -- run picosat.toml
#
# THIS_HOST is this machine's address as the others see it. Each host needs the same tuner, in the Python
# that REMOTE_PYTHON names (default python3). A key is made for this run, and removed after it.
set -euo pipefail
here=${1:?usage: ssh.sh THIS_HOST HOST... -- ARGUMENTS OF TUNER}
shift
hosts=()
while [ "${1:?end the hosts with -- and the arguments of tuner}" != -- ]; do hosts+=("$1"); shift; done
shift
python=${PYTHON:-python3}
read -ra ssh <<< "${SSH:-ssh}"
work=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$work"' EXIT
bash "$(dirname "$0")/make-keys.sh" "$work/keys" > /dev/null
source "$work/keys/tls.env"

quiet=(--no-dashboard --dashboard-address 127.0.0.1:0)
"$python" -m dask scheduler --protocol tls --host "$here" --port 0 "${quiet[@]}" --scheduler-file "$work/scheduler.json" 2> "$work/log" &
until grep -qs '"address"' "$work/scheduler.json"; do
  kill -0 $! 2>/dev/null || { cat "$work/log" >&2; exit 3; }
  sleep 0.2
done
address=$("$python" -c 'import json, sys; print(json.load(open(sys.argv[1]))["address"])' "$work/scheduler.json")

for host in "${hosts[@]}"; do
  keys=$(tar -C "$work/keys" -cf - . | "${ssh[@]}" "$host" 'folder=$(mktemp -d) && tar -C "$folder" -xf - && echo "$folder"')
  # With a terminal, the workers get a hang-up when this end goes away.
  "${ssh[@]}" -tt "$host" "bash -c 'trap \"rm -rf $keys\" EXIT; source $keys/tls.env;
    ${REMOTE_PYTHON:-python3} -m dask worker $address --nworkers \$(getconf _NPROCESSORS_ONLN) --nthreads 1 ${quiet[*]}'" < /dev/null >> "${LOG:-ssh-workers.log}" 2>&1 &
done
status=0
"$python" -m tuner "$@" --scheduler "$address" || status=$?
if [ "$status" = 3 ]; then
  echo "The workers' output is in ${LOG:-ssh-workers.log}. What was finished is kept, and the same command continues." >&2
fi
exit "$status"
