#!/bin/sh
# Regenerates this folder's Go code. The tools are built by the go command.
set -eu
cd "$(dirname "$0")"
go run github.com/bufbuild/buf/cmd/buf@v1.75.0 generate --template '{
  "version": "v2",
  "plugins": [
    {"local": ["go", "run", "google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12"], "out": ".", "opt": "paths=source_relative"},
    {"local": ["go", "run", "google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2"], "out": ".", "opt": "paths=source_relative"}
  ]
}'
