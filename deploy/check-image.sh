#!/usr/bin/env bash
# Builds the image and runs it without a Docker engine or a registry, and ends with a prediction from it.
# Needs root, buildah, debootstrap, curl and about 8 GB of free disk, which it gives back.
#
#   DEBIAN_MIRROR   by default the one that apt uses here
#   BASE_ROOTFS     a root file system from an earlier debootstrap, to use instead of making one
#   TMPDIR          where to work
set -euo pipefail
cd "$(dirname "$0")/.."

step() { printf '\n== %s\n' "$*" >&2; }
fail() { echo "image check failed: $*" >&2; exit 1; }

[[ $EUID -eq 0 ]] || fail "run it as root, which debootstrap needs"
for tool in buildah debootstrap curl python3; do
    command -v "$tool" >/dev/null || fail "$tool is not installed"
done

work=$(mktemp -d)
chmod 755 "$work"
export BUILDAH_ISOLATION=chroot
# Storage of its own keeps this machine's images out of it, and goes with the folder.
buildah() { command buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run" "$@"; }

server=
clean_up() {
    if [[ -n $server ]]; then kill -KILL "$server" 2>/dev/null || true; wait; fi
    buildah rm --all >/dev/null 2>&1 || true
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

make_base() {
    local rootfs=${BASE_ROOTFS:-$work/rootfs} mirror container
    if [[ ! -d $rootfs ]]; then
        # shellcheck disable=SC2016
        mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null | sed -n 1p)}
        debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates \
            bookworm "$rootfs" ${mirror:+"$mirror"} >"$work/debootstrap.log" ||
            fail "debootstrap: $(tail -n 5 "$work/debootstrap.log")"
        rm -f "$rootfs"/var/cache/apt/archives/*.deb "$rootfs"/var/lib/apt/lists/*_* "$rootfs/etc/apt/sources.list"
    fi
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$rootfs" /
    buildah commit --quiet --rm --format docker "$container" localhost/abslope-base >/dev/null
}

pip_setting() {
    python3 -m pip config get ":env:.$1" 2>/dev/null || python3 -m pip config get "global.$1" 2>/dev/null || true
}

build_image() {
    local secrets=(--secret "id=pip_conf,src=$work/pip.conf") name value
    (umask 077 && echo "[global]" >"$work/pip.conf")
    for name in index-url trusted-host proxy; do
        value=$(pip_setting "$name")
        if [[ -n $value ]]; then echo "$name = $value" >>"$work/pip.conf"; fi
    done
    value=$(pip_setting cert)
    if [[ -n $value ]]; then
        echo "cert = /run/secrets/pip_cert" >>"$work/pip.conf"
        secrets+=(--secret "id=pip_cert,src=$value")
    fi
    buildah bud --pull-never --format docker --build-arg BASE=localhost/abslope-base \
        "${secrets[@]}" --tag localhost/abslope . >&2
}

# `buildah run` has no --read-only, so the image's folders are mounted read-only over themselves.
# It needs /etc for mount points of its own; only root can write there.
read_only_mounts() {
    local root folder
    root=$(buildah mount "$container")
    read_only=()
    for folder in home opt root tmp usr var; do
        read_only+=(--volume "$root/$folder:/$folder:ro")
    done
    # As Docker fills a new named volume from the image.
    cp -a "$root/var/lib/abslope/store" "$work/store"
    install -d -m 1777 "$work/tmp" "$work/data"
}

# The two ways in which docker-compose.yml runs the image; the service does not even get its /tmp.
as_service() {
    buildah run "${read_only[@]}" --volume "$work/store:/var/lib/abslope/store:ro" \
        --env "ABSLOPE_PORT=$port" "$container" -- "$@"
}
as_job() {
    buildah run "${read_only[@]/*:\/tmp:ro/$work/tmp:/tmp}" --volume "$work/store:/var/lib/abslope/store" \
        --volume "$work/data:/data" "$container" -- "$@"
}

image_setting() { buildah inspect --type image --format "{{range .Docker.Config.$1}}{{.}} {{end}}" localhost/abslope; }
live_version() { as_job abslope models list --json | python3 -c 'import json, sys; print(json.load(sys.stdin)["live"])'; }
predict() {
    curl --silent --show-error --noproxy '*' --max-time 10 "http://127.0.0.1:$port/v1/predict" "$@" \
        --header 'Content-Type: application/json' --data '{"records": [{"Age": 54, "SI": 1.3, "Lactate": null}]}'
}
predict_with_key() { predict --fail --header "Authorization: Bearer $key"; }
answers_with() { [[ $(predict_with_key 2>/dev/null) == *"\"$1\""* ]]; }
within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "after $1 s, still not true: ${*:2}"$'\n'"$(tail "$work/server.log")"
        sleep 0.1
    done
}

step "Making the base image"
make_base
step "Building the image"
build_image
container=$(buildah from --pull-never localhost/abslope)
read_only_mounts
port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
key=$(python3 -c 'import secrets; print(secrets.token_hex(16))')
read -ra start <<<"$(image_setting Entrypoint) $(image_setting Cmd)"
read -ra health <<<"$(image_setting Healthcheck.Test)"

step "Checking the user, the read-only root and what the build left"
as_service sh -c 'id -u | grep -qvx 0' || fail "the image runs as root"
as_service sh -c '! find /etc /home /opt /tmp /usr /var ! -type l -writable 2>/dev/null | grep .' ||
    fail "the service can write to the paths above"
as_service sh -c '! test -s /etc/pip.conf && ! test -s /run/secrets/pip_cert && ! test -e /src' ||
    fail "build settings or sources are left in the image"
if as_service "${health[@]:1}" 2>/dev/null; then fail "the health check passes with no service"; fi

step "Serving"
# The container shares this machine's network and process ids: it stays on loopback, and says who it is.
# shellcheck disable=SC2016
as_service env ABSLOPE_HOST=127.0.0.1 "ABSLOPE_API_KEYS=$key" sh -c 'echo $$; exec "$@"' - "${start[@]}" \
    >"$work/server.pid" 2>"$work/server.log" &
runner=$!
within 30 test -s "$work/server.pid"
pid=$(head -n 1 "$work/server.pid")
grep -qF "$key" "/proc/$pid/environ" || fail "the service is not running: $(tail "$work/server.log")"
server=$pid
demonstration=$(live_version)
within 60 answers_with "$demonstration"
as_service "${health[@]:1}" || fail "the health check fails"
[[ $(predict --output /dev/null --write-out '%{http_code}') == 401 ]] || fail "a request without a key is not refused"
if grep -Eq 'llvmlite|sklearn' "/proc/$server/maps"; then fail "the service has loaded the compiler or the trainer"; fi

step "Retraining and rolling back in a second container process"
as_job abslope cohort --seed 1 --out /data/export.csv >&2
as_job abslope retrain /data/export.csv >&2
retrained=$(live_version)
[[ $retrained != "$demonstration" ]] || fail "retraining promoted nothing"
within 10 answers_with "$retrained"
as_job abslope models rollback >&2
within 10 answers_with "$demonstration"
answer=$(predict_with_key)

step "Stopping with SIGTERM"
kill -TERM "$server"
within 30 test ! -d "/proc/$server"
server=
wait "$runner" || fail "the service stopped with status $?"

step "The container's prediction"
echo "$answer"
