#!/usr/bin/env bash
# Makes one TLS key that a cluster's scheduler, workers and clients share: make-keys.sh [FOLDER]
# Whoever holds it can run code on the cluster. Source FOLDER/tls.env wherever Dask or tuner runs.
set -euo pipefail
folder=${1:-keys}
if [ -e "$folder/key.pem" ]; then
  echo "$folder/key.pem exists already; remove it to make a new one" >&2
  exit 1
fi
umask 077
mkdir -p "$folder"
openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj /CN=adcs-tuner \
  -addext keyUsage=critical,digitalSignature,keyEncipherment,keyCertSign \
  -keyout "$folder/key.pem" -out "$folder/cert.pem" 2>/dev/null
cat > "$folder/tls.env" <<'END'
keys=$(cd "$(dirname "${BASH_SOURCE[0]:-$0}")" && pwd)
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$keys/cert.pem
for role in SCHEDULER WORKER CLIENT; do
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$keys/cert.pem"
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$keys/key.pem"
done
END
echo "Next: source $folder/tls.env"
