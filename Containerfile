FROM rust:1.95-bookworm AS build
COPY . /source
# Static, because the same binary is the CNI plugin, and runs on the node whatever its libraries.
RUN cd /source && host="$(rustc --print host-tuple)" \
    && RUSTFLAGS=-Ctarget-feature=+crt-static \
       cargo build --locked --profile small --no-default-features -p router-ctl --target "$host" \
    && cp "target/$host/small/router-ctl" /router-ctl

FROM scratch
COPY --from=build /router-ctl /usr/bin/router-ctl
ENTRYPOINT ["/usr/bin/router-ctl"]
