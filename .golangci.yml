version: "2"

run:
  build-tags: [interleave]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - forbidigo
    - gocritic
    - intrange
    - misspell
    - nilnil
    - nolintlint
    - revive
    - unconvert
    - usetesting
  settings:
    depguard:
      rules:
        kernel:
          files: ["$all", "!$test", "!**/shm/**", "!**/bench/**", "!**/internal/testkit/**", "!**/examples/realtime/**"]
          deny:
            - {pkg: unsafe, desc: "unsafe lives under shm/"}
            - {pkg: golang.org/x/sys, desc: "raw system calls live under shm/"}
            - {pkg: github.com/edsrzf/mmap-go, desc: "mappings are made under shm/"}
        cgo:
          files: ["$all"]
          deny:
            - {pkg: "C$", desc: "the product is free of cgo"}
        shm:
          files: ["**/shm/*.go", "!$test"]
          list-mode: strict
          allow: [$gostd, golang.org/x/sys, github.com/edsrzf/mmap-go]
        algorithms:
          files: ["**/mailbox/*.go", "**/queue/*.go", "**/channel/*.go", "**/internal/flow/*.go", "**/internal/stats/*.go", "!$test"]
          list-mode: strict
          allow:
            - $gostd
            - github.com/mailboxd/mailboxd/shm
            - github.com/mailboxd/mailboxd/internal/flow
            - github.com/mailboxd/mailboxd/internal/stats
        proto:
          files: ["**/proto/*.go"]
          deny:
            - {pkg: github.com/mailboxd/mailboxd, desc: "proto imports nothing of ours"}
        client:
          files: ["**/client/*.go", "**/internal/wire/*.go", "**/internal/layout/*.go", "!$test"]
          deny:
            - {pkg: github.com/mailboxd/mailboxd/registrar, desc: "client never links the registrar"}
            - {pkg: github.com/mailboxd/mailboxd/internal/policy, desc: "client never links the policy"}
            - {pkg: github.com/mailboxd/mailboxd/internal/metrics, desc: "client never links Prometheus"}
            - {pkg: github.com/prometheus, desc: "client never links Prometheus"}
            - {pkg: github.com/spf13, desc: "client links no command-line code"}
        registrar:
          files: ["**/registrar/*.go", "!$test"]
          deny:
            - {pkg: github.com/mailboxd/mailboxd/client, desc: "registrar stands beside client, not on it"}
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^syscall\.((Raw)?Syscall6?|Mmap|Munmap|Mprotect|Madvise|Mlock.*|Sendmsg.*|Recvmsg|Socket.*|Ftruncate|Fallocate|Fcntl.*|Flock)$
          msg: raw system calls live under shm/
    misspell:
      ignore-rules: [cancelled, cancelling]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: (_test\.go$|(^|/)bench/|(^|/)shm/|^internal/testkit/|^examples/realtime/)
        linters: [forbidigo]

formatters:
  enable: [gofmt]
