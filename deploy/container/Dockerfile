# From the top of the repository:
#   docker build -f deploy/container/Dockerfile -t mailboxd .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath \
    -ldflags "-s -w -X github.com/mailboxd/mailboxd/internal/wire.version=$VERSION" \
    -o /out/usr/bin/ ./cmd/mailboxd ./cmd/mbctl ./examples/sensor ./examples/control \
    && mkdir /socket

FROM scratch
COPY --from=build /out/ /
# A new volume takes its owner from this folder.
COPY --from=build --chown=9747:9747 /socket /run/mailboxd
ENV MAILBOX_SOCKET=/run/mailboxd/mailboxd.sock
USER 9747:9747
CMD ["/usr/bin/mailboxd"]
