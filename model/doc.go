// Package model holds SPIN models of the protocols, and the test that runs them.
//
// A model lists its own runs in comment lines. Each gives flags for spin:
//
//	// check: -DREADERS=2    the search must be complete and find no error
//	// refute: -DBUG_X       it must find a failed assertion or a deadlock
//
// "go test -v ./model" prints the size of each search.
package model
