#!/bin/bash
# Builds static binaries of obud and aad, a .deb of each, and a tarball of both.
#
#   scripts/package.sh [--version VERSION] [--out DIR] [amd64|arm64|armv6]...
#
#   --version  by default the commit's tag, or else its date and hash
#   --out      by default dist/
#
# armv6 runs on every 32-bit ARM that dpkg calls armhf, from the Pi Zero up; armv7
# is the same build under another name.
#
# With no architecture it builds all three. Needs Go and GNU tar, but not root or
# dpkg. The Go tool fetches nfpm, unless $NFPM names a copy.
set -euo pipefail
umask 022

root=$(cd "$(dirname "$0")/.." && pwd)
nfpm_module=github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
out=$root/dist
version=''
architectures=()

die() {
	echo "package: $*" >&2
	exit 1
}

while (($#)); do
	case $1 in
	--version) version=${2:?--version needs a value} && shift ;;
	--out) out=${2:?--out needs a directory} && shift ;;
	amd64 | arm64 | armv6 | armv7) architectures+=("$1") ;;
	*) die "usage: scripts/package.sh [--version VERSION] [--out DIR] [amd64|arm64|armv6]..." ;;
	esac
	shift
done
((${#architectures[@]})) || architectures=(amd64 arm64 armv6)

# An untagged build sorts after the last release, and before the next.
version_from_git() {
	local tag
	tag=$(git -C "$root" describe --tags --match 'v[0-9]*' --abbrev=0 2>/dev/null) || tag=v0.0.0
	if git -C "$root" describe --tags --match 'v[0-9]*' --exact-match &>/dev/null; then
		printf %s "${tag/-/\~}"
	else
		TZ=UTC git -C "$root" log -1 --date=format-local:%Y%m%d%H%M%S --format="format:${tag/-/\~}+git%cd.%h" || return
	fi
	git -C "$root" diff --quiet HEAD || printf .dirty
}
[[ -n $version ]] || version=$(version_from_git 2>/dev/null) || die "this is not a git clone; name the build with --version"
version=${version#v}
[[ $version =~ ^[0-9][A-Za-z0-9.+~]*$ ]] || die "'$version' is not a version; write one such as 1.2.0 or 1.2.0~rc1"

export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git -C "$root" log -1 --format=%ct 2>/dev/null || date +%s)}
export CGO_ENABLED=0
unset GOOS GOARCH
mkdir -p "$out"
out=$(cd "$out" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if [[ -z ${NFPM:-} ]]; then
	echo "package: building nfpm"
	GOBIN=$work go install "$nfpm_module"
	NFPM=$work/nfpm
fi

# build DIR [VARIABLE=VALUE]... builds both commands.
build() {
	(cd "$root" && env "${@:2}" go build -trimpath -buildvcs=false -o "$1/" \
		-ldflags "-s -w -X github.com/v2vauth/obud/internal/version.release=$version" ./cmd/obud ./cmd/aad)
}

# stage NAME BINARY DIR lays out a package's files.
stage() {
	local name=$1 share=$3/usr/share
	install -D "$2" "$3/usr/bin/$name"
	install -D -m 644 -t "$3/usr/lib/systemd/system" "$root/systemd/$name.service"
	install -D -t "$3/usr/lib/$name" "$root/scripts/packaging/adapt-unit"
	install -D -m 644 "$root/LICENSE" "$share/doc/$name/copyright"
	cp -r --no-preserve=mode "$root/docs" "$share/doc/$name"
	[[ ! -e $root/README.md ]] || install -m 644 "$root/README.md" "$share/doc/$name"
	mkdir -p "$share"/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
	"$work/host/$name" completion bash >"$share/bash-completion/completions/$name"
	"$work/host/$name" completion zsh >"$share/zsh/vendor-completions/_$name"
	"$work/host/$name" completion fish >"$share/fish/vendor_completions.d/$name.fish"
	if [[ $name == obud ]]; then
		install "$root/scripts/packaging/obud-rc" "$3/usr/bin"
		install -D -m 644 -t "$3/etc/obud" "$root/configs/obud.hcl"
		install -D -m 644 -t "$share/obud" "$root/scripts/wireshark/obud.lua"
		cp -r --no-preserve=mode "$root/configs" "$share/doc/obud"
	fi
}

declare -A description=(
	[obud]='Anonymous V2V authentication: the daemon for on-board units'
	[aad]='Anonymous V2V authentication: the authority of an obud fleet'
)

# deb NAME DIR DEBIAN-ARCHITECTURE packs what stage laid out.
deb() {
	local name=$1 script
	for script in postinst prerm postrm; do
		sed "s/@NAME@/$name/" "$root/scripts/packaging/$script" >"$work/$script"
	done
	cat >"$work/nfpm.yaml" <<-YAML
		name: $name
		version: "$version"
		version_schema: none
		arch: $3
		section: net
		maintainer: The obud authors
		description: "${description[$name]}"
		license: Apache-2.0
		depends: [passwd, init-system-helpers]
		scripts: {postinstall: "$work/postinst", preremove: "$work/prerm", postremove: "$work/postrm"}
		contents:
		- {src: "$2/usr", dst: /usr, type: tree}
	YAML
	[[ $name != obud ]] || echo "- {src: \"$2/etc/obud/obud.hcl\", dst: /etc/obud/obud.hcl, type: config}" >>"$work/nfpm.yaml"
	[[ $name != obud ]] || echo 'suggests: [tpm-udev]' >>"$work/nfpm.yaml"
	"$NFPM" package --config "$work/nfpm.yaml" --packager deb --target "$out/${name}_${version}_$3.deb" >/dev/null
	made+=("${name}_${version}_$3.deb")
}

made=()
build "$work/host" # to print the shell completions
for architecture in "${architectures[@]}"; do
	echo "package: building $version for $architecture"
	bundle=obud_${version}_linux_$architecture
	build "$work/bin" GOOS=linux GOARCH="${architecture%v[67]}" GOARM=6 GOARM64=v8.0 GOAMD64=v1
	for name in obud aad; do
		stage "$name" "$work/bin/$name" "$work/$bundle/$name"
		deb "$name" "$work/$bundle/$name" "${architecture/armv[67]/armhf}"
	done
	install "$root/scripts/packaging/install.sh" "$work/$bundle"
	tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -czf "$out/$bundle.tar.gz" "$bundle"
	made+=("$bundle.tar.gz")
done
(cd "$out" && sha256sum "${made[@]}" | tee "obud_${version}_SHA256SUMS")
