package client

import (
	"fmt"
	"reflect"
	"sync"
	"time"

	"github.com/mailboxd/mailboxd/internal/layout"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// TypedMessage is a Message whose bytes are a T.
//
// A T is made of numbers, bools, arrays and structs: nothing that holds an
// address. Two processes' types match if their fields have the same names,
// types and offsets. A hostile sender can put any bits in any field.
type TypedMessage[T any] struct {
	// Value is read-only, and valid for as long as Message.Data would be.
	Value *T
	// Seq, Fresh and Skipped are as in Message.
	Seq     uint64
	Fresh   bool
	Skipped uint64

	stamp int64
}

// Age is Message.Age.
func (m TypedMessage[T]) Age() time.Duration { return Message{stamp: m.stamp}.Age() }

// view sees a message as a T of the given size.
func view[T any](m Message, size int) (TypedMessage[T], bool) {
	if len(m.Data) != size {
		return TypedMessage[T]{}, false
	}
	return TypedMessage[T]{shm.At[T](m.Data, 0), m.Seq, m.Fresh, m.Skipped, m.stamp}, true
}

var errWrongSize = fmt.Errorf("%w: a message that is not the size of its type", ErrCorrupt)

// start sees the message of a receive that has just started as a T. One that
// cannot be a T is dropped.
func start[T any](r *receiver, size int, m Message, err error) (TypedMessage[T], error) {
	typed, ok := view[T](m, size)
	if err == nil && !ok {
		_ = r.FinishReceive() // the next call gives its error again
		err = errWrongSize
	}
	return typed, err
}

// finish copies the value of a receive that has just started, and finishes it.
func finish[T any](r *receiver, m TypedMessage[T], err error) (T, error) {
	if err == nil {
		value := *m.Value
		if err = r.FinishReceive(); err == nil {
			return value, nil
		}
	}
	return *new(T), err
}

// payload is what is known of a type.
type payload struct {
	*pb.Type
	size int
	hash uint64
}

var payloads sync.Map // reflect.Type to *payload

func payloadOf[T any]() (*payload, error) {
	goType := reflect.TypeFor[T]()
	if known, ok := payloads.Load(goType); ok {
		p, _ := known.(*payload)
		return p, nil
	}
	t, err := layout.Of(goType)
	if err != nil {
		return nil, errInvalid("bad type: %v", err)
	}
	p := &payload{t, int(t.GetSize()), layout.Hash(t)}
	payloads.Store(goType, p)
	return p, nil
}

// sized is payloadOf for a spec whose size must be 0 or that of T. It sets it.
func sized[T any](size *int) (*payload, error) {
	p, err := payloadOf[T]()
	if err != nil {
		return nil, err
	}
	if *size != 0 && *size != p.size {
		return nil, errInvalid("bad size %d: a typed handle has the size of its type, %d; leave Size 0", *size, p.size)
	}
	*size = p.size
	return p, nil
}
