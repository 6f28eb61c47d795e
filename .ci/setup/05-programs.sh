# Programs that Debian lacks, or has only in old versions, as conda-forge builds them.
command -v micromamba >/dev/null || { echo "These checks need micromamba on the path." >&2 && exit 1; }
programs=$cache/programs/bin
micromamba create --quiet --yes --prefix "$cache/programs" --override-channels --channel conda-forge \
  cargo-deny=0.19.0 docker-compose=5.5.1 kubernetes-helm=4.2.0 shellcheck=0.11.0 vault=2.0.1
