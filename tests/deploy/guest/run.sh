#!/bin/bash
# Runs deploy/ in a Debian 13 guest that has no network device. From the root of the checkout, as root:
#   run.sh PYTHON FOLDER [CHECKS]
# FOLDER keeps the guest's disk, and with it Docker's build cache, until the dependencies change.
# CHECKS chooses among the checks, as pytest's -k does.
set -euo pipefail
python=$(realpath --no-symlinks "$1")
folder=$2
checks=${3:-}
here=$(dirname "$(realpath "$0")")
limit=90m

fail() {
    echo "$*" >&2
    exit 1
}

for tool in git mmdebstrap qemu-system-x86_64 dpkg-scanpackages mke2fs; do
    command -v $tool > /dev/null || fail "$tool is missing. On Debian:" \
        "apt install git mmdebstrap debian-archive-keyring qemu-system-x86 dpkg-dev e2fsprogs"
done
[ "$(uname --machine)" = x86_64 ] || fail "The guest's disk can be made only on an x86-64 host."
[ "$(id --user)" = 0 ] || fail "Making the guest's disk needs root. Run this with sudo."

mkdir -p "$folder"
exec {lock}> "$folder/lock"
flock --nonblock $lock || fail "Another run is using $folder. Wait for it to end."
git ls-files -z | tar --create --null --files-from - --file "$folder/source.tar"
cd "$folder"

"$python" "$here/pins.py" needs > needs.txt
for version in 3.11 3.13; do
    "$python" "$here/pins.py" $version > lock-$version.txt
done
recipe=$(cat needs.txt lock-*.txt "$here/make_disk.sh" "$here/checks.service" | sha256sum)
if [ ! -f disk.img ] || [ ! -f recipe ] || [ "$(cat recipe)" != "$recipe" ]; then
    echo "Making the guest's disk in $folder."
    rm -f recipe
    "$here/make_disk.sh" "$python"
    echo "$recipe" > recipe
fi

echo "Starting the guest. It is stopped after $limit at the latest."
# Under emulation, Docker can need longer to start than systemd allows by default.
timeout --foreground $limit qemu-system-x86_64 -accel tcg -cpu Westmere -smp 1 -m 4G \
    -nodefaults -nic none -display none -no-reboot -device virtio-rng-pci -kernel kernel -initrd initrd \
    -append "root=/dev/vda rw console=ttyS0 panic=-1 mitigations=off systemd.default_timeout_start_sec=600 \
        systemd.setenv=\"CHECKS=$checks\"" \
    -drive file=disk.img,format=raw,if=virtio,cache=unsafe -drive file=source.tar,format=raw,if=virtio,readonly=on \
    -serial file:console.log -serial stdio < /dev/null | tee checks.log ||
    fail "The guest failed or ran out of time. See console.log in $folder."
grep --quiet '^All checks passed' checks.log || fail "Not all checks passed. See checks.log and console.log in $folder."
