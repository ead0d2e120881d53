#!/bin/sh
# Installs this machine's .deb, uses it from outside the checkout, and purges it.
# Then builds the examples in a new module that gets client from the last commit.
# It needs root, and starts no service.
#
#   deploy/test-install.sh [ARCH...]      the packages to build; both by default
set -eu
src=$(cd "$(dirname "$0")/.." && pwd)
[ "$(id -u)" = 0 ] || { echo "test-install.sh installs a package; run it as root" >&2; exit 1; }
if dpkg-query -W -f '${Status}' mailboxd 2>/dev/null | grep -qv not-installed || [ -e /etc/mailboxd ]; then
	echo "mailboxd is installed here, and this test would purge it; use another machine" >&2
	exit 1
fi

work=$(mktemp -d)
chmod 755 "$work"
. "$src/deploy/mainjob.sh"
had_user=$(getent passwd mailboxd || true) had_group=$(getent group mailboxd || true)
clean() {
	stop_all
	dpkg --purge mailboxd >/dev/null 2>&1 || true
	[ -n "$had_user" ] || userdel mailboxd 2>/dev/null || true
	[ -n "$had_group" ] || groupdel mailboxd 2>/dev/null || true
	rm -rf "$work"
}
trap clean EXIT
trap 'exit 1' INT TERM
export SYSTEMD_OFFLINE=1 # systemctl then starts and stops nothing
export MAILBOX_SOCKET="$work/run/s"
# The checkout may be another user's.
export GIT_CONFIG_GLOBAL="$work/gitconfig"
git config --global safe.directory '*'

DIST=$work/dist "$src/deploy/package.sh" "$@"
cd "$work/dist"
sha256sum --quiet -c SHA256SUMS
for archive in *.tar.gz; do
	name=${archive%.tar.gz} arch=${archive##*_}
	arch=${arch%.tar.gz}
	tar -xzf "$archive"
	go version -m "$name/bin/mbctl" | grep -q "GOARCH=$arch" || fail "$archive is not for $arch"
	dpkg-deb --fsys-tarfile ./*_"$arch".deb | tar -xO ./usr/bin/mailboxd | cmp - "$name/bin/mailboxd"
done

cd "$work"
arch=$(dpkg --print-architecture)
dpkg -i dist/*_"$arch".deb
version=$(mailboxd --version)
[ -f "dist/mailboxd_${version##* }_linux_$arch.tar.gz" ] || fail "the version is not the package's: $version"
systemd-analyze verify mailboxd.service mailboxd.socket
[ -L /etc/systemd/system/sockets.target.wants/mailboxd.socket ] || fail "the socket is not enabled"
man mailboxd | grep -q -- --metrics || fail "man mailboxd"
man mbctl-pub | grep -q -- --rate || fail "man mbctl-pub"
bash -c '. /usr/share/bash-completion/completions/mbctl && complete -p mbctl' >/dev/null
echo "# an edit" >>/etc/mailboxd/policy.toml
dpkg -i dist/*_"$arch".deb >/dev/null
grep -q "an edit" /etc/mailboxd/policy.toml || fail "an upgrade lost the policy"
echo "ok: installed $version"

install -d -o mailboxd -g mailboxd run
background daemon setpriv --reuid mailboxd --regid mailboxd --clear-groups \
	mailboxd --config /etc/mailboxd/policy.toml --metrics 127.0.0.1:0
main_job setpriv --reuid 65534 --regid 65534 --groups mailboxd mbctl
if setpriv --reuid 65534 --regid 65534 --clear-groups mbctl ls >denied.log 2>&1 || ! grep -q denied denied.log; then
	fail "a user outside the group was not denied"
fi
timeout 60 mbctl demo >demo.log 2>&1 </dev/null && [ -s demo.log ] || fail "mbctl demo"
echo "ok: mbctl demo"

(
	# A module cache of its own, filled from the usual one, keeps this commit out of that.
	GOPROXY=file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY)
	export GOPROXY GOMODCACHE="$work/modules" GOFLAGS="-modcacherw -trimpath" CGO_ENABLED=0 GIT_ALLOW_PROTOCOL=file

	# The README's steps.
	mkdir robot && cd robot && go mod init robot
	export GOPRIVATE=github.com/mailboxd GIT_CONFIG_COUNT=1
	export GIT_CONFIG_KEY_0="url.file://$src.insteadOf" GIT_CONFIG_VALUE_0=https://github.com/mailboxd/mailboxd
	go get github.com/mailboxd/mailboxd/client@HEAD
	cp -r "$src/examples/sensor" "$src/examples/control" .
	go build -o bin/ ./sensor ./control
) >module.log 2>&1 || fail "the new module does not build"
background control robot/bin/control
background sensor robot/bin/sensor
eventually awk '/^#[0-9]+ roll / { n++ } END { exit n < 10 }' control.log
echo "ok: a new module's controller reads its sensor: $(sed -n 10p control.log)"

stop_all
files=$(dpkg -L mailboxd | grep -e mailboxd -e mbctl)
dpkg --purge mailboxd
for file in $files $(find /etc/systemd -name 'mailboxd.*'); do
	[ ! -e "$file" ] && [ ! -L "$file" ] || fail "the purge left $file"
done
echo "ok: purged"
