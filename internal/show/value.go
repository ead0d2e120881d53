package show

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"strconv"
	"strings"

	"github.com/mailboxd/mailboxd/internal/layout"
	pb "github.com/mailboxd/mailboxd/proto"
)

// Fits reports whether a payload of this length can be shown as a t. Fields
// and Value take only a type for which it has said so.
func Fits(t *pb.Type, length int) bool {
	return t != nil && t.GetSize() == int64(length) && layout.Check(t) == nil
}

// Fields shows a typed payload as "T=1 Pos={X=0.5 Y=2} Raw=[1 2 3]". An array
// ends in "…" after most elements, unless that is 0, and so does what lies
// beyond the end of data.
func Fields(t *pb.Type, data []byte, most int) string {
	r := renderer{most: int64(most), comma: " "}
	if r.value(t, data); t.GetKind() == layout.Struct {
		return string(r.out[1 : len(r.out)-1])
	}
	return string(r.out)
}

// Value shows a whole typed payload as JSON. JSON has no NaN or infinity, so
// those are the strings "NaN", "+Inf" and "-Inf". A complex number is a pair.
func Value(t *pb.Type, data []byte) json.RawMessage {
	r := renderer{quote: `"`, comma: ","}
	r.value(t, data)
	return r.out
}

type renderer struct {
	out          []byte
	most         int64
	quote, comma string // quote is set for JSON only
}

func (r *renderer) put(parts ...string) {
	for _, part := range parts {
		r.out = append(r.out, part...)
	}
}

func from(data []byte, offset int64) []byte { return data[min(offset, int64(len(data))):] }

func (r *renderer) value(t *pb.Type, data []byte) {
	switch size := t.GetSize(); {
	case t.GetKind() == layout.Struct:
		r.fields(t, data)
	case t.GetKind() == layout.Array:
		r.elements(t.GetElement(), t.GetLength(), data)
	case int64(len(data)) < size:
		r.put("…")
	case strings.HasPrefix(t.GetKind(), "complex"):
		r.put("[")
		r.float(data[:size/2])
		r.put(r.comma)
		r.float(data[size/2 : size])
		r.put("]")
	case strings.HasPrefix(t.GetKind(), "float"):
		r.float(data[:size])
	case strings.HasPrefix(t.GetKind(), "int"):
		unused := 64 - 8*size
		r.out = strconv.AppendInt(r.out, int64(word(data[:size]))<<unused>>unused, 10)
	case t.GetKind() == "bool":
		r.out = strconv.AppendBool(r.out, data[0] != 0)
	default:
		r.out = strconv.AppendUint(r.out, word(data[:size]), 10)
	}
}

func (r *renderer) fields(t *pb.Type, data []byte) {
	is, comma := "=", ""
	if r.quote != "" {
		is = ":"
	}
	r.put("{")
	for _, f := range t.GetFields() {
		if f.GetName() != "_" { // the others are identifiers, and need no escaping
			r.put(comma, r.quote, f.GetName(), r.quote, is)
			r.value(f.GetType(), from(data, f.GetOffset()))
			comma = r.comma
		}
	}
	r.put("}")
}

func (r *renderer) elements(element *pb.Type, length int64, data []byte) {
	r.put("[")
	for i := range length {
		if i > 0 {
			r.put(r.comma)
		}
		rest := from(data, i*element.GetSize())
		if len(rest) == 0 || r.most > 0 && i == r.most {
			r.put("…")
			break
		}
		r.value(element, rest)
	}
	r.put("]")
}

func (r *renderer) float(data []byte) {
	f := math.Float64frombits(word(data))
	if len(data) == 4 {
		f = float64(math.Float32frombits(uint32(word(data))))
	}
	format := byte('f')
	if size := math.Abs(f); size != 0 && (size < 1e-6 || size >= 1e21) {
		format = 'e'
	}
	if text := strconv.FormatFloat(f, format, -1, 8*len(data)); math.IsNaN(f) || math.IsInf(f, 0) {
		r.put(r.quote, text, r.quote)
	} else {
		r.put(text)
	}
}

func word(data []byte) uint64 {
	switch len(data) {
	case 1:
		return uint64(data[0])
	case 2:
		return uint64(binary.NativeEndian.Uint16(data))
	case 4:
		return uint64(binary.NativeEndian.Uint32(data))
	default:
		return binary.NativeEndian.Uint64(data)
	}
}
