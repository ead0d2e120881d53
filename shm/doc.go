// Package shm is mailboxd's only contact with the kernel and with unsafe
// memory: sealed memfds, mappings, descriptor passing, futexes, the clock and
// typed views. Applications use package client instead.
package shm
