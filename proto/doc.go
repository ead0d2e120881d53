// Package proto is the registrar's gRPC API. "go generate ./proto" rebuilds it
// from mailboxd.proto with the tools that generate.sh pins.
package proto

//go:generate sh generate.sh
