#!/bin/bash
# Makes the guest's disk, kernel and initrd in the current folder, from needs.txt and lock-*.txt there. See run.sh.
# The guest has no network, so all that it will install is put on its disk here.
set -euo pipefail
python=$1
here=$(dirname "$0")

bootstrap() {
    mmdebstrap --quiet --mode=root --variant=apt --dpkgopt=force-unsafe-io \
        --dpkgopt='path-exclude=/usr/share/'{doc,locale,man}'/*' "$@"
}

add_wheels() {
    local root=$1 version=$2
    "$python" -m pip download --quiet --only-binary :all: --python-version "$version" \
        --requirement needs.txt --constraint "lock-$version.txt" --dest "$root/srv/wheels"
    printf '%s\n' '[global]' 'no-index = true' 'find-links = /srv/wheels' > "$root/etc/pip.conf"
}

# Stands in for the Dockerfile's base image. As that has no compiler, this has one only as packages for apt.
make_base_image() {
    # shellcheck disable=SC2016  # mmdebstrap expands these
    bootstrap --include=passwd,python-is-python3,python3-dev,python3-pip,python3-venv \
        --customize-hook='mkdir -p "$1/srv/debs/partial"' \
        --customize-hook='apt-get --config-file "$MMDEBSTRAP_APT_CONFIG" --option Dir::Cache::Archives="$1/srv/debs" \
            install -qq --download-only --no-install-recommends gcc libc6-dev' \
        bookworm base
    (cd base/srv/debs && dpkg-scanpackages . > Packages)
    rm -f base/etc/apt/sources.list.d/*
    echo 'deb [trusted=yes] file:/srv/debs ./' > base/etc/apt/sources.list
    add_wheels base 3.11
    tar --create --directory base --file root/srv/base-image.tar .
}

make_system() {
    bootstrap --include=linux-image-cloud-amd64,systemd-sysv,udev,dbus,kmod,sudo,curl,iproute2,iptables,apparmor \
        --include=docker.io,docker-cli,docker-buildx,docker-compose,gcc,libc6-dev,python3-dev,python3-venv \
        trixie root
    echo guest > root/etc/hostname
    echo '127.0.0.1 localhost guest' > root/etc/hosts
    truncate --size 0 root/etc/resolv.conf
    cp "$here/checks.service" root/etc/systemd/system/
    ln --symbolic ../checks.service root/etc/systemd/system/multi-user.target.wants/

    # The dependencies are installed here, as that takes many minutes under emulation.
    add_wheels root 3.13
    cp needs.txt root/srv/
    env --ignore-environment PATH=/usr/sbin:/usr/bin chroot root /bin/sh -ec \
        'python3 -m venv /opt/qkdpost; /opt/qkdpost/bin/pip install --quiet --requirement /srv/needs.txt'
}

rm -rf --one-file-system base root disk.img
make_system
make_base_image
cp root/boot/vmlinuz-* kernel
cp root/boot/initrd.img-* initrd
mke2fs -q -t ext4 -d root disk.img 20G
rm -rf --one-file-system base root
