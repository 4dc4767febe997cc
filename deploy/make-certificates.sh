#!/bin/sh
# Writes ca.pem, cert.pem and key.pem for one Dask cluster: its scheduler, workers and drivers.
# Whoever can read key.pem can run code on that cluster.
set -eu
folder=${1:?usage: make-certificates.sh FOLDER [DAYS]}
days=${2:-365}

umask 077
mkdir -p -- "$folder"
cd -- "$folder"
for file in ca.pem cert.pem key.pem; do
    if [ -e "$file" ]; then
        echo "$folder/$file exists. Choose another folder." >&2
        exit 2
    fi
done

# The authority's key is thrown away, so that nothing else can ever be signed with it.
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
printf '[req]\ndistinguished_name = name\n[name]\n' >"$scratch/config"
certify() {
    openssl req -x509 -config "$scratch/config" -days "$days" -nodes \
        -newkey ec -pkeyopt ec_paramgen_curve:P-256 -addext subjectKeyIdentifier=hash "$@" \
        2>"$scratch/log" || { cat "$scratch/log" >&2; exit 1; }
}
certify -subj "/CN=sae-dist authority" -keyout "$scratch/ca.key" -out ca.pem \
    -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
certify -subj "/CN=sae-dist cluster" -keyout key.pem -out cert.pem \
    -CA ca.pem -CAkey "$scratch/ca.key" -addext authorityKeyIdentifier=keyid \
    -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth
