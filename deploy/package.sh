#!/bin/sh
# Builds a .deb and an archive for each architecture, into dist/.
#
#   deploy/package.sh [amd64] [arm64]      both by default
#
# VERSION overrides the version, and DIST the folder. It needs Go and dpkg-deb.
set -eu
umask 022
mkdir -p "${DIST:=$(dirname "$0")/../dist}"
dist=$(cd "$DIST" && pwd)
cd "$(dirname "$0")/.."

fail() {
	echo "package.sh: $*" >&2
	exit 1
}

[ $# -gt 0 ] || set -- amd64 arm64
for arch; do
	case $arch in amd64 | arm64) ;; *) fail "unknown architecture '$arch'; use amd64 or arm64" ;; esac
done
for tool in go dpkg-deb; do
	command -v $tool >/dev/null || fail "$tool is missing; install it"
done

# The commit's time stands in for the clock, so that a rebuild gives the same bytes.
: "${SOURCE_DATE_EPOCH:=$(git log -1 --format=%ct 2>/dev/null || date +%s)}"
export SOURCE_DATE_EPOCH
if [ -z "${VERSION:-}" ]; then
	commit=$(git rev-parse --short HEAD 2>/dev/null) || commit=
	VERSION=$(git describe --tags --match 'v[0-9]*' 2>/dev/null) ||
		VERSION=0.0.0+$(date -u -d "@$SOURCE_DATE_EPOCH" +%Y%m%d%H%M%S)${commit:+.$commit}
fi
version=${VERSION#v}
case $version in
[!0-9]* | "" | *[!0-9A-Za-z.+~-]*) fail "bad version '$VERSION'; use one such as 1.2.3" ;;
esac
# For dpkg, commits after a tag (1.0-3-gabc) must sort after it, and 1.0-rc1 before it.
deb_version=$(echo "$version" | sed -E 's/-([0-9]+)-(g[0-9a-f]+)$/+\1.\2/; s/-/~/g')

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CGO_ENABLED=0 GOOS=linux

share=$work/share
GOARCH=$(go env GOHOSTARCH) go run -trimpath ./internal/manual "$share" "$version"
gzip -9n "$share"/man/*/*
doc=$share/doc/mailboxd
mkdir -p "$doc/deploy"
cp -r docs "$doc"
cp -r deploy/policy.toml deploy/prometheus deploy/systemd "$doc/deploy"
[ ! -f README.md ] || cp README.md "$doc"
chmod -R u=rwX,go=rX "$share"

for arch; do
	name=mailboxd_${version}_linux_$arch
	tree=$work/$name
	mkdir -p "$tree/bin"
	GOARCH=$arch go build -trimpath -buildvcs=false \
		-ldflags "-s -w -X github.com/mailboxd/mailboxd/internal/wire.version=$version" \
		-o "$tree/bin" ./cmd/mailboxd ./cmd/mbctl
	cp -r "$share" "$tree"
	tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" \
		-czf "$dist/$name.tar.gz" "$name"

	root=$work/deb-$arch
	mkdir -p "$root/DEBIAN"
	mv "$tree" "$root/usr"
	# Debian's zsh looks for packages' completions under another name.
	mv "$root/usr/share/zsh/site-functions" "$root/usr/share/zsh/vendor-completions"
	install -D -m644 -t "$root/lib/systemd/system" deploy/systemd/*
	install -D -m644 -t "$root/etc/mailboxd" deploy/policy.toml
	install -m755 -t "$root/DEBIAN" deploy/debian/postinst deploy/debian/prerm deploy/debian/postrm
	install -m644 -t "$root/DEBIAN" deploy/debian/conffiles
	(cd "$root" && find lib usr -type f -exec md5sum {} + | LC_ALL=C sort -k2) >"$root/DEBIAN/md5sums"
	size=$(du -sk --apparent-size "$root" | cut -f1)
	sed "s/@VERSION@/$deb_version/; s/@ARCH@/$arch/; s/@SIZE@/$size/" deploy/debian/control >"$root/DEBIAN/control"
	dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$dist/mailboxd_${deb_version}_$arch.deb" >/dev/null
	printf '%s\n' "$dist/$name.tar.gz" "$dist/mailboxd_${deb_version}_$arch.deb"
done
(cd "$dist" && sha256sum mailboxd_*.tar.gz mailboxd_*.deb >SHA256SUMS)
