package registrar

import (
	"bytes"
	"net"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// FuzzDesk sends packets, cut from the input at each newline, to the descriptor
// socket. A packet's first byte picks its descriptors, and "T" in the rest stands
// for a good ticket. Only the two proper requests may work.
func FuzzDesk(f *testing.F) {
	for _, seed := range []string{
		"\x00FT\n\x00FT", "\x01D\n\x01D\n\x00FT", "\x02D\n\x03D\n\x00D", "\x01FT", "\x04D", "\x05D", "\x00FTx", "\x00F0123456789abcdef\n\x00", "\x01Dx",
	} {
		f.Add([]byte(seed))
	}
	r := run(f, configure(f, testkit.OpenPolicy+"[quota]\nrequest_rate = 1000000"))
	rpc := dial(f, r)
	create := func(name string) *shm.File {
		file, err := shm.Create(name, shm.Line)
		testkit.OK(f, err)
		f.Cleanup(file.Close)
		return file
	}
	ours, other := create("mailboxd:x:0"), create("other")
	socket, far, err := shm.SocketPair()
	testkit.OK(f, err)
	f.Cleanup(func() { shm.CloseAll([]*shm.File{socket, far}) })
	enclosures := [][]*shm.File{nil, {ours}, {other}, {socket}, {ours, ours}, {ours, other, socket, ours, ours}}

	f.Fuzz(func(t *testing.T, input []byte) {
		stream, err := rpc.Attach(testkit.Context(t))
		testkit.OK(t, err)
		testkit.OK(t, stream.Send(&pb.Report{Open: &pb.Open{Name: "x", Role: pb.Role_ROLE_WRITER, Label: "fuzz", Layout: wire.Layout}}))
		update, err := stream.Recv()
		testkit.OK(t, err)
		good, spent, before := update.GetGranted()[0].GetTicket(), false, descriptors()

		conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: wire.DeskPath(r.Socket())})
		testkit.OK(t, err)
		desk := shm.NewSocket(conn)
		for _, line := range bytes.SplitN(input[:min(len(input), 1024)], []byte("\n"), 64) {
			rest := tape(line)
			enclosed := pick(&rest, enclosures...)
			packet, answer := bytes.ReplaceAll(rest, []byte("T"), good), make([]byte, 512)
			testkit.OK(t, desk.Send(packet, enclosed...))
			n, got, err := desk.Receive(answer)
			shm.CloseAll(got)
			fetches := !spent && len(enclosed) == 0 && bytes.Equal(packet, append([]byte{wire.Fetch}, good...))
			deposits := len(enclosed) == 1 && enclosed[0] == ours && bytes.Equal(packet, []byte{wire.Deposit})
			if (answer[0] == wire.OK) != (fetches || deposits) || (len(got) > 0) != fetches {
				t.Fatalf("%q with %d descriptors got %q with %d, %v", packet, len(enclosed), answer[:n], len(got), err)
			}
			if spent = spent || fetches; err != nil {
				break
			}
		}
		desk.Close()
		testkit.OK(t, stream.CloseSend())
		testkit.Eventually(t, "the registrar has let go of everything", func() bool {
			return r.inUse(desks)+r.inUse(deposits)+r.inUse(slots) == 0 && descriptors() < before
		})
	})
}
