#!/usr/bin/env bash
# Build the image, and run lica-nipype in it as user 1234, with read-only input, a read-only root,
# no home folder and no network. Uses Docker if its engine answers, else buildah, which needs root.
#
#     container/try-image.sh STUDY OUTPUT_DIR [options of lica-nipype]
#
# IMAGE names the image. BASE_IMAGE replaces its base. PIP_CERT is a CA bundle for pip (buildah).
set -euo pipefail

image=${IMAGE:-lica-nipype}
repository=$(cd "$(dirname "$0")/.." && pwd)
study=$(cd "$1" && pwd)
mkdir -p "$2"
output=$(cd "$2" && pwd)
shift 2
chmod a+rwx "$output"
scratch='' container=''

tidy() {
    [ -z "$container" ] || buildah rm "$container" >/dev/null
    [ -z "$scratch" ] || rm -rf --one-file-system "$scratch"
}
trap tidy EXIT

with_docker() {
    docker build ${BASE_IMAGE:+--build-arg "BASE_IMAGE=$BASE_IMAGE"} -t "$image" "$repository"
    docker run --rm --user 1234 --read-only --network none \
        -v "$study:/data:ro" -v "$output:/out" "$image" /data /out group "$@"
}

# A base from Debian's packages, so that no image registry is needed.
make_base() {
    scratch=$(mktemp -d)
    debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates \
        bookworm "$scratch/root"
    rm -f "$scratch"/root/var/cache/apt/archives/*.deb
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/root" /
    buildah commit --quiet --rm "$container" "$1"
    container=''
}

with_buildah() {
    local base=${BASE_IMAGE:-localhost/lica-nipype-base} certificate=() config root variables
    if [ -z "${BASE_IMAGE:-}" ] && ! buildah inspect --type image "$base" >/dev/null 2>&1; then
        make_base "$base"
    fi
    if [ -n "${PIP_CERT:-}" ]; then
        certificate=(-v "$PIP_CERT:/run/bundle.crt:ro" --build-arg PIP_CERT=/run/bundle.crt)
    fi
    buildah build --layers --isolation=chroot --network=host --build-arg "BASE_IMAGE=$base" \
        "${certificate[@]}" -t "$image" "$repository"
    # buildah run cannot make the root read-only, so it is mounted and entered here.
    config=(buildah inspect --type image --format)
    read -ra variables <<<"$("${config[@]}" '{{range .OCIv1.Config.Env}}{{.}} {{end}}' "$image")"
    container=$(buildah from --pull-never "$image")
    root=$(buildah mount "$container")
    mkdir -p "$root/data" "$root/out"
    unshare --net --mount bash -ec '
        root=$1 study=$2 output=$3
        shift 3
        mount --bind -o ro "$root" "$root"
        mount --bind -o ro "$study" "$root/data"
        mount --bind "$output" "$root/out"
        mount --rbind /dev "$root/dev"
        mount -t proc proc "$root/proc"
        mount -t tmpfs tmpfs "$root/dev/shm"
        exec chroot --userspec=1234:1234 "$root" env -i "$@"
    ' - "$root" "$study" "$output" "${variables[@]}" \
        "$("${config[@]}" '{{index .OCIv1.Config.Entrypoint 0}}' "$image")" /data /out group "$@"
}

if docker info >/dev/null 2>&1; then
    with_docker "$@"
elif command -v buildah >/dev/null && [ "$(id -u)" = 0 ]; then
    with_buildah "$@"
else
    echo "No Docker engine answers. Start one, or install buildah and debootstrap and be root." >&2
    exit 2
fi
