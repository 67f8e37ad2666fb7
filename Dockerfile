# An image of nilchaind whose default command runs a devnet. docs/guide/devnet.md says how to use it.

FROM golang:1.26.8-bookworm AS build
WORKDIR /src
# The modules are a layer of their own, so that an edit to the code does not fetch them again.
COPY go.mod go.sum ./
RUN go mod download
COPY . .
# What "nilchaind version" prints. The build cannot ask git, as it is not given the history.
ARG VERSION=devel
ARG COMMIT=
RUN make build VERSION="$VERSION" COMMIT="$COMMIT"

# The binary needs this C library, and a devnet needs /bin/sh.
FROM debian:bookworm-slim
# Without these, the client could not check a node or a provider that serves HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/build/nilchaind /usr/local/bin/
# A new volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --user-group --create-home nilstore \
	&& install -d -o nilstore -g nilstore -m 700 /data
USER 10001:10001
WORKDIR /home/nilstore
ENV NILCHAIN_HOME=/data
VOLUME /data
# The ports of a devnet of the default size.
EXPOSE 26600-26622
ENTRYPOINT ["nilchaind"]
# A published port does not lead to the container's loopback address.
CMD ["devnet", "--all-interfaces"]
