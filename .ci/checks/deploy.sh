# shellcheck shell=bash disable=SC2154
# Checks deploy/ as far as one can with no container engine, cluster or service manager.
need_packages adduser binutils cryptsetup-bin curl dpkg-dev man-db openssl postgresql prometheus systemd
[ -x "$cache/deploy-venv/bin/pip" ] || "$KEYVOUCH_PYTHON" -m venv "$cache/deploy-venv"
"$cache/deploy-venv/bin/pip" install --quiet --disable-pip-version-check --requirement deploy/tests/requirements.txt

(
  umask 022
  work=$(mktemp -d /tmp/keyvouch-deploy.XXXXXX)
  trap 'rm -rf "$work"' EXIT
  # The servers run as other users.
  chmod 755 "$work"
  root=$work/package
  install -D "$KEYVOUCH_TEST_BAO" "$work/bin/bao"
  PATH=$root/usr/bin:$work/bin:$programs:$cache/deploy-venv/bin:$postgres_bin:$PATH:/usr/sbin:/sbin

  echo "Linters"
  hadolint deploy/container/Dockerfile
  shellcheck .ci/checks/deploy.sh deploy/compose/setup deploy/deb/{build,postinst,prerm,postrm} \
    deploy/systemd/unseal deploy/recipes/luks/luks deploy/tests/recipes
  promtool check rules --lint-fatal deploy/monitoring/alerts.yaml
  promtool test rules deploy/monitoring/alerts.test.yaml

  echo "The package"
  package=$(DPKG_DEB_COMPRESSOR_TYPE=none deploy/deb/build "$KEYVOUCH_BIN" "$work")
  dpkg-deb --raw-extract "$package" "$root"
  dpkg-deb --field "$package" Depends | grep libc6
  (cd "$root" && md5sum --check --quiet DEBIAN/md5sums)
  man --local-file "$root/usr/share/man/man1/keyvouch.1.gz" | grep keyvouch >/dev/null
  bash -n "$root/usr/share/bash-completion/completions/keyvouch"
  (cd "$work" && env --ignore-environment "$root/usr/bin/keyvouch" demo >demo.log 2>&1) || { cat "$work/demo.log" && false; }

  echo "The units"
  # verify wants each command to exist, so the package's point into the unpacked tree. It exits 0 on a mere warning.
  mkdir "$work/units"
  for unit in "$root"/lib/systemd/system/* "$root"/usr/share/doc/keyvouch/examples/*.service; do
    sed -E "s|^(ExecStart=)/usr|\1$root/usr|; s|/opt/vllm/bin/vllm|/bin/true|" "$unit" >"$work/units/${unit##*/}"
  done
  complaints=$(systemd-analyze verify --man=no "$work"/units/* 2>&1) || complaints+=" (failed)"
  [ -z "$complaints" ] || { echo "$complaints" && false; }
  systemd-analyze security --offline=yes --threshold=20 "$work/units/keyvouch.service" | tail -n 1

  echo "The recipes"
  deploy/tests/recipes "$root/usr/libexec/keyvouch"

  echo "Compose, Helm and the package's settings"
  python -B deploy/tests/main.py "$work"
)
