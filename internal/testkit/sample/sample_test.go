package sample

import (
	"errors"
	"slices"
	"testing"
)

func TestCheckFindsDamage(t *testing.T) {
	for _, length := range []int{Min, 13, 64, 1001} {
		whole, next := make([]byte, length), make([]byte, length)
		Fill(whole, 41)
		Fill(next, 42)
		if serial, err := Check(whole); serial != 41 || err != nil {
			t.Fatalf("%d bytes: got %d, %v", length, serial, err)
		}
		damaged := [][]byte{make([]byte, length), whole[:length-1]}
		for i := range whole {
			flipped := slices.Clone(whole)
			flipped[i] ^= 1
			damaged = append(damaged, flipped)
			if i > 0 && i%8 == 0 {
				damaged = append(damaged, slices.Concat(next[:i], whole[i:]))
			}
		}
		for _, data := range damaged {
			if _, err := Check(data); !errors.Is(err, ErrTorn) {
				t.Fatalf("%x passed", data)
			}
		}
	}
}
