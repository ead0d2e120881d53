// Package sample makes payloads that show whether they arrived whole.
package sample

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Min is the length of the shortest payload.
const Min = 8

// ErrTorn is for bytes that no one call of Fill wrote.
var ErrTorn = errors.New("torn value")

const (
	serialBits = 44
	odd        = 0x9e3779b97f4a7c15
)

// first is the serial number under a checksum of it and the length.
func first(serial uint64, length int) uint64 {
	sum := (serial*odd ^ uint64(length) + 1) * odd
	return sum>>serialBits<<serialBits | serial
}

// Fill writes the payload of a serial number below 1<<44. Every word of it
// differs from the same word of any other number's.
//
//go:norace
func Fill(buf []byte, serial uint64) {
	word := first(serial, len(buf))
	for ; len(buf) >= 8; buf, word = buf[8:], word+odd {
		binary.LittleEndian.PutUint64(buf, word)
	}
	for i := range buf {
		buf[i] = byte(word >> (8 * i))
	}
}

// Check looks at every byte of a payload, and returns its serial number.
//
//go:norace
func Check(data []byte) (uint64, error) {
	if len(data) < Min {
		return 0, fmt.Errorf("%w: it has %d bytes", ErrTorn, len(data))
	}
	serial := binary.LittleEndian.Uint64(data) & (1<<serialBits - 1)
	word, rest := first(serial, len(data)), data
	for len(rest) >= 8 && binary.LittleEndian.Uint64(rest) == word {
		rest, word = rest[8:], word+odd
	}
	whole := len(rest) < 8
	for i := 0; whole && i < len(rest); i++ {
		whole = rest[i] == byte(word>>(8*i))
	}
	if !whole {
		return 0, fmt.Errorf("%w: number %d differs from byte %d of %d", ErrTorn, serial, len(data)-len(rest), len(data))
	}
	return serial, nil
}
