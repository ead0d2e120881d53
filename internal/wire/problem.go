// Package wire is what the two sides of the control plane must agree on beyond
// the proto file: socket paths, names, limits, errors and the descriptor socket.
package wire

import (
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// Error is a Problem as a Go error, on either side of a call.
type Error struct{ *pb.Problem }

// Errorf returns an Error.
func Errorf(reason pb.Reason, format string, args ...any) *Error {
	return &Error{&pb.Problem{Reason: reason, Message: strings.ToValidUTF8(fmt.Sprintf(format, args...), "?")}}
}

// Sentinel returns an error that errors.Is matches with every Error of reason.
func Sentinel(reason pb.Reason, text string) error { return Errorf(reason, "%s", text) }

func (e *Error) Error() string { return e.GetMessage() }

// Is matches errors by their reason.
func (e *Error) Is(target error) bool {
	if errors.Is(target, shm.ErrResources) {
		return e.GetReason() == pb.Reason_REASON_RESOURCES
	}
	t, ok := target.(*Error)
	return ok && t.GetReason() == e.GetReason()
}

var statusCodes = map[pb.Reason]codes.Code{
	pb.Reason_REASON_INVALID:   codes.InvalidArgument,
	pb.Reason_REASON_DENIED:    codes.PermissionDenied,
	pb.Reason_REASON_QUOTA:     codes.ResourceExhausted,
	pb.Reason_REASON_IN_USE:    codes.AlreadyExists,
	pb.Reason_REASON_EVICTED:   codes.Aborted,
	pb.Reason_REASON_NOT_FOUND: codes.NotFound,
}

// GRPCStatus is how gRPC sends the error.
func (e *Error) GRPCStatus() *status.Status {
	code, ok := statusCodes[e.GetReason()]
	if !ok {
		code = codes.FailedPrecondition
	}
	s, _ := status.New(code, e.GetMessage()).WithDetails(e.Problem) // the code is not OK, and the text is valid
	return s
}

// Refusal returns the registrar's answer from a failed call, or nil where the
// call failed without one.
func Refusal(err error) *Error {
	for _, detail := range status.Convert(err).Details() {
		if p, ok := detail.(*pb.Problem); ok {
			return &Error{p}
		}
	}
	return nil
}
