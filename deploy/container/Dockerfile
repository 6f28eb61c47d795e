# From the repository's root: docker build --file deploy/container/Dockerfile --tag keyvouch:0.1.0 .
FROM rust:1.94-bookworm AS build
WORKDIR /src
COPY . .
# --no-default-features makes an image for guests, with no server in it.
ARG CARGO_FLAGS=""
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked ${CARGO_FLAGS:+"$CARGO_FLAGS"} \
    && install -D target/release/keyvouch /out/keyvouch

# glibc, because a PKCS#11 module is loaded at run time. curl is for health checks.
FROM debian:bookworm-slim
# Debian drops superseded versions from its archive, so pinning them would break the build at each security fix.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 keyvouch \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/keyvouch --shell /usr/sbin/nologin keyvouch \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/keyvouch
COPY --from=build /out/keyvouch /usr/bin/keyvouch
COPY LICENSE /usr/share/doc/keyvouch/LICENSE

LABEL org.opencontainers.image.title="Keyvouch" \
      org.opencontainers.image.description="An attestation-gated key broker and KMS" \
      org.opencontainers.image.licenses="Apache-2.0"
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/keyvouch
# Off loopback, `serve` refuses to start without a certificate or KEYVOUCH_BEHIND_PROXY.
ENV KEYVOUCH_DATA_DIR=/var/lib/keyvouch KEYVOUCH_LISTEN=0.0.0.0:7700
VOLUME /var/lib/keyvouch
EXPOSE 7700
ENTRYPOINT ["keyvouch"]
CMD ["serve"]
