package layout

import (
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode"
	"unsafe"

	"google.golang.org/protobuf/proto"

	pb "github.com/mailboxd/mailboxd/proto"
)

type imu struct {
	T     int64
	Accel [3]float32
	OK    bool
}

type box[T any] struct {
	N     int
	Inner [2]struct{ V T }
}

func of[T any](t testing.TB) *pb.Type {
	t.Helper()
	d, err := Of(reflect.TypeFor[T]())
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestString(t *testing.T) {
	for want, d := range map[string]*pb.Type{
		"imu {T int64 @0; Accel [3]float32 @8; OK bool @20}/24": of[imu](t),
		"box {N int64 @0; Inner [2]{V uint64 @0}/8 @8}/24":      of[box[uint]](t),
		"Duration int64": of[time.Duration](t),
		"float64":        of[float64](t),
		"[4]uint8":       of[[4]byte](t),
		"untyped bytes":  nil,
	} {
		if got := String(d); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestRefusalNamesTheField(t *testing.T) {
	for typ, want := range map[reflect.Type]string{
		reflect.TypeFor[box[*int]]():             ".Inner[].V is a pointer (*int)",
		reflect.TypeFor[box[uintptr]]():          ".Inner[].V is a pointer (uintptr)",
		reflect.TypeFor[box[unsafe.Pointer]]():   ".Inner[].V is a pointer (unsafe.Pointer)",
		reflect.TypeFor[box[string]]():           ".Inner[].V is a string",
		reflect.TypeFor[box[[]byte]]():           ".Inner[].V is a slice",
		reflect.TypeFor[box[map[int]int]]():      ".Inner[].V is a map",
		reflect.TypeFor[box[error]]():            ".Inner[].V is an interface",
		reflect.TypeFor[box[chan int]]():         ".Inner[].V is a chan",
		reflect.TypeFor[box[[0]func()]]():        ".Inner[].V[] is a func",
		reflect.TypeFor[box[time.Time]]():        ".Inner[].V.loc is a pointer",
		reflect.TypeFor[struct{}]():              "has no size",
		reflect.TypeFor[box[struct{}]]():         "elements have no size",
		reflect.TypeFor[[maxSize + 1]byte]():     "larger than 1 GiB",
		reflect.TypeFor[struct{ A, B string }](): ".A is a string",
	} {
		if _, err := Of(typ); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", typ, err, want)
		}
	}
}

func TestMatchGoesByLayout(t *testing.T) {
	type renamed imu
	if a, b := of[imu](t), of[renamed](t); !Match(a, b) || Hash(a) != Hash(b) {
		t.Error("the type's name counts")
	}
	distinct := []*pb.Type{
		nil, of[[2]int32](t), of[struct{ A, B int32 }](t), of[struct{ B, A int32 }](t), of[struct{ A, B uint32 }](t),
		of[struct{ A, B, C int32 }](t), of[struct{ A, B [1]int32 }](t),
	}
	for i, a := range distinct {
		for _, b := range distinct[:i] {
			if Match(a, b) || Hash(a) == Hash(b) || Hash(a)>>63 == 0 {
				t.Errorf("%s passes for %s", String(a), String(b))
			}
		}
	}
}

var spoilers = map[string]func(*pb.Type){
	"unknown kind":      func(d *pb.Type) { d.Fields[0].Type.Kind = "string" },
	"wrong scalar size": func(d *pb.Type) { d.Fields[0].Type.Size = 4 },
	"negative size":     func(d *pb.Type) { d.Fields, d.Size = nil, -1 },
	"escape in a name":  func(d *pb.Type) { d.Name = "\x1b[2J" },
	"escape in a field": func(d *pb.Type) { d.Fields[0].Name = "a\nb" },
	"long name":         func(d *pb.Type) { d.Name = strings.Repeat("a", maxName+1) },
	"nameless field":    func(d *pb.Type) { d.Fields[0].Name = "" },
	"typeless field":    func(d *pb.Type) { d.Fields[0].Type = nil },
	"negative offset":   func(d *pb.Type) { d.Fields[0].Offset = -8 },
	"overlap":           func(d *pb.Type) { d.Fields[1].Offset = 7 },
	"past the end":      func(d *pb.Type) { d.Fields[2].Offset = 24 },
	"wrong length":      func(d *pb.Type) { d.Fields[1].Type.Length = 4 },
	"wrapping length":   func(d *pb.Type) { d.Fields[1].Type.Length = 1<<62 + 3 },
	"no element":        func(d *pb.Type) { d.Fields[1].Type.Element = nil },
	"stray element":     func(d *pb.Type) { d.Element = d.Fields[0].Type },
	"endless array": func(d *pb.Type) {
		d.Fields[0].Type = &pb.Type{Kind: Array, Length: maxSize, Element: &pb.Type{Kind: Struct}}
	},
	"too deep": func(d *pb.Type) {
		for range maxDepth {
			d.Fields[0].Type = &pb.Type{Kind: Array, Length: 1, Size: 8, Element: d.Fields[0].Type}
		}
	},
	"too wide": func(d *pb.Type) {
		for range maxNodes {
			d.Fields = append(d.Fields, &pb.Field{Name: "_", Offset: 24, Type: &pb.Type{Kind: Struct}})
		}
	},
}

func TestCheckRefuses(t *testing.T) {
	for name, spoil := range spoilers {
		d := of[imu](t)
		if spoil(d); Check(d) == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

// inside reports whether each number of d, placed at offset, ends by end.
func inside(d *pb.Type, offset, end int64) bool {
	if d.GetKind() == Array && d.GetLength() > 0 {
		size := d.GetElement().GetSize()
		return size > 0 && inside(d.GetElement(), offset+(d.GetLength()-1)*size, end)
	}
	for _, f := range d.GetFields() {
		if !inside(f.GetType(), offset+f.GetOffset(), end) {
			return false
		}
	}
	return offset >= 0 && offset+scalarSizes[d.GetKind()] <= end
}

// What Check accepts is safe to print, and to walk over a value of its size.
func FuzzCheck(f *testing.F) {
	add := func(d *pb.Type) {
		wire, err := proto.Marshal(d)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(wire)
	}
	add(of[box[imu]](f))
	for _, spoil := range spoilers {
		d := of[imu](f)
		spoil(d)
		add(d)
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		d := new(pb.Type)
		if proto.Unmarshal(wire, d) != nil {
			return
		}
		var text string
		if err := Check(d); err != nil {
			text = err.Error()
		} else if text = String(d); !inside(d, 0, d.GetSize()) {
			t.Errorf("%s reaches outside itself", text)
		}
		if strings.ContainsFunc(text, unicode.IsControl) {
			t.Errorf("%q is not safe to print", text)
		}
	})
}
