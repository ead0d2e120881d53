package demo

import "testing"

func TestWitnessSeesWhatIsWrong(t *testing.T) {
	var w witness
	torn := readingAt(6)
	torn.Raw[28] = readingAt(7).Raw[28]
	w.see(5, readingAt(5), 10)
	w.see(6, torn, 20)
	w.see(7, readingAt(8), 30)
	w.see(4, readingAt(4), 40)
	w.see(9, readingAt(9), 50)
	if a := w.testify(); a.Seq != 9 || a.Tally != (Tally{Values: 5, Corrupt: 2, Backward: 1, P50: 30, P99: 50}) {
		t.Errorf("got %+v", a)
	}
	if a := w.testify(); a.Tally != (Tally{}) {
		t.Errorf("the next phase starts with %+v", a)
	}
}

func TestEachFaultFailsTheDemo(t *testing.T) {
	for fault, spoil := range map[string]func(*Result){
		"":                  func(*Result) {},
		"an attempt worked": func(r *Result) { r.Attempts[1].Refused = false },
		"no attempts":       func(r *Result) { r.Attempts = nil },
		"no scribbles":      func(r *Result) { r.Scribbles = 0 },
		"a stall":           func(r *Result) { r.Tallies[1].Values = 3 },
		"a corrupt value":   func(r *Result) { r.Tallies[0].Corrupt = 1 },
		"a backward value":  func(r *Result) { r.Tallies[3].Backward = 1 },
		"not the last":      func(r *Result) { r.Tallies[2].LastSeq-- },
	} {
		during, last := Tally{Phase: attack, Values: enough}, Tally{Phase: after, LastSeq: 900}
		r := Result{Published: 900, Scribbles: 1, Attempts: []Attempt{{Refused: true}, {Refused: true}}, Tallies: []Tally{during, during, last, last}}
		spoil(&r)
		if r.judge(); r.OK != (fault == "") || r.OK != (r.Err() == nil) {
			t.Errorf("%q: ok is %v, with %v", fault, r.OK, r.Err())
		}
	}
}
