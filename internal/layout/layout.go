// Package layout describes the memory layout of typed payloads, and compares them.
package layout

import (
	"errors"
	"fmt"
	"hash/fnv"
	"reflect"
	"strings"
	"unicode"

	pb "github.com/mailboxd/mailboxd/proto"
)

// The kinds of Type that are not numbers.
const (
	Struct = "struct"
	Array  = "array"
)

const (
	maxDepth = 16
	maxNodes = 1024
	maxName  = 128
	maxSize  = 1 << 30
)

var scalarSizes = map[string]int64{
	"bool": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "float32": 4,
	"int64": 8, "uint64": 8, "float64": 8, "complex64": 8, "complex128": 16,
}

// Of describes a Go type. It refuses one that holds an address at any depth.
func Of(t reflect.Type) (*pb.Type, error) {
	d, err := describe(t, t.String())
	if err != nil {
		return nil, err
	}
	d.Name, _, _ = strings.Cut(t.Name(), "[")
	if d.GetSize() == 0 {
		return nil, fmt.Errorf("%s has no size; give it a field", t)
	}
	return d, Check(d)
}

func describe(t reflect.Type, path string) (d *pb.Type, err error) {
	d = &pb.Type{Kind: t.Kind().String(), Size: int64(t.Size())}
	switch t.Kind() {
	case reflect.Int, reflect.Uint:
		d.Kind += "64"
	case reflect.Array:
		d.Length = int64(t.Len())
		d.Element, err = describe(t.Elem(), path+"[]")
	case reflect.Struct:
		for f := range t.Fields() {
			field := &pb.Field{Name: f.Name, Offset: int64(f.Offset)}
			if field.Type, err = describe(f.Type, path+"."+f.Name); err != nil {
				break
			}
			d.Fields = append(d.Fields, field)
		}
	default:
		if scalarSizes[d.GetKind()] == 0 {
			err = fmt.Errorf("%s is %s (%s), which means nothing in another process; use numbers, bools, arrays and structs of those",
				path, noun(t.Kind()), t)
		}
	}
	return d, err
}

func noun(k reflect.Kind) string {
	switch k {
	case reflect.Pointer, reflect.UnsafePointer, reflect.Uintptr:
		return "a pointer"
	case reflect.Interface:
		return "an interface"
	default:
		return "a " + k.String()
	}
}

// Check makes sure that a description from another process is small, has
// printable names, and has every part inside the whole.
func Check(t *pb.Type) error {
	nodes := 0
	return check(t, 0, &nodes)
}

func identifier(name string) bool {
	return len(name) <= maxName && !strings.ContainsFunc(name, func(r rune) bool {
		return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r)
	})
}

func check(t *pb.Type, depth int, nodes *int) error {
	size := t.GetSize()
	switch *nodes++; {
	case depth > maxDepth || *nodes > maxNodes:
		return fmt.Errorf("it is nested more than %d deep, or has more than %d fields; simplify it", maxDepth, maxNodes)
	case size < 0 || size > maxSize || !identifier(t.GetName()):
		return errors.New("it is larger than 1 GiB, or its name is no identifier")
	case t.GetKind() != Struct && len(t.GetFields()) > 0, t.GetKind() != Array && t.GetElement() != nil:
		return errors.New("it has parts that its kind has not")
	case t.GetKind() == Array:
		if n := t.GetLength(); n < 0 || n > maxSize || n*t.GetElement().GetSize() != size {
			return errors.New("an array's size is not that of its elements")
		}
		// Nested, these would cost whoever walks a value time without end.
		if size == 0 && t.GetLength() > 0 {
			return errors.New("an array's elements have no size; remove it")
		}
		return check(t.GetElement(), depth+1, nodes)
	case t.GetKind() != Struct && (size == 0 || scalarSizes[t.GetKind()] != size):
		return fmt.Errorf("there is no %.20q of %d bytes", t.GetKind(), size)
	}
	var end int64
	for _, f := range t.GetFields() {
		if err := check(f.GetType(), depth+1, nodes); err != nil {
			return err
		}
		if f.GetName() == "" || !identifier(f.GetName()) || f.GetOffset() < end || f.GetOffset() > size-f.GetType().GetSize() {
			return fmt.Errorf("the field %.40q has a bad name or place", f.GetName())
		}
		end = f.GetOffset() + f.GetType().GetSize()
	}
	return nil
}

// shape writes all that two types must share to match.
func shape(t *pb.Type) string {
	switch t.GetKind() {
	case Array:
		return fmt.Sprintf("[%d]%s", t.GetLength(), shape(t.GetElement()))
	case Struct:
		var fields []string
		for _, f := range t.GetFields() {
			fields = append(fields, fmt.Sprintf("%s %s @%d", f.GetName(), shape(f.GetType()), f.GetOffset()))
		}
		return fmt.Sprintf("{%s}/%d", strings.Join(fields, "; "), t.GetSize())
	default:
		return t.GetKind()
	}
}

// String shows a type with its offsets and size: "IMU {T int64 @0; X float32 @8}/16".
func String(t *pb.Type) string {
	switch {
	case t == nil:
		return "untyped bytes"
	case t.GetName() == "" || t.GetName() == t.GetKind():
		return shape(t)
	}
	return t.GetName() + " " + shape(t)
}

// Match reports whether two types have the same fields in the same places.
func Match(a, b *pb.Type) bool { return shape(a) == shape(b) }

// Hash returns a number that matching types share. Its top bit is set.
func Hash(t *pb.Type) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(shape(t))) // a hash never fails
	return h.Sum64() | 1<<63
}
